"""What summaries and the report say of a survey's design."""

from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.names import counted


def summary(contents: Contents) -> str:
    """The design's three figures. Empty without a design."""
    if contents.record.survey is None:
        return ""
    found = contents.record.diagnostics
    return (
        f"Survey design: design effect {found['design_effect']:.2f}, {found['effective_rows']:,.0f} effective rows, "
        f"{counted(found['degrees_of_freedom'], 'degree')} of freedom. A pseudo-posterior with design-based spread; "
        "its PIPs are approximate."
    )


def subpopulation(contents: Contents) -> str:
    """Which rows were chosen. Empty if none was asked for."""
    found = contents.record.diagnostics
    if not (name := found.get("design", {}).get("subpopulation")):
        return ""
    return f"Subpopulation: {name}, which leaves out {counted(found['outside_subpopulation'], 'row')}."


def model_facts(contents: Contents) -> dict[str, str]:
    found = contents.record.diagnostics
    named = found.get("design", {})
    facts = {"Subpopulation": named.get("subpopulation", "")}
    if contents.record.survey is not None:
        lonely = "; one with a single PSU is centred on the grand mean" if named["lonely_psu"] == "adjust" else ""
        facts |= {
            "Weights": named.get("weights", "Equal"),
            "Strata": f"{named['strata']} ({found['strata']:,}){lonely}" if "strata" in named else "One",
            "PSUs": f"{named.get('psu', 'Each row')} ({found['psus']:,} with fitted rows)",
        }
    return facts


def left_out(contents: Contents) -> dict[str, str]:
    found = contents.record.diagnostics
    kinds = {
        "outside_subpopulation": "Rows outside the subpopulation",
        "zero_weight_rows": "Rows with a weight of zero",
    }
    return {words: f"{found[key]:,}" for key, words in kinds.items() if found.get(key)}
