"""The sentences that describe a fit, shared by the terminal, the notebook and the report."""

import math

from fbkmr_jax.plots.captions import doubtful_exposures, outcome_name
from fbkmr_jax.report import indices, modifier, survey
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.messages import option, spell
from fbkmr_jax.text.names import counted

NAMED_EXPOSURES = 8
NO_SELECTION = "Without selection every exposure is in the model, so every PIP is 1 and says nothing."
R_SUMMARY = "r has a long tail, so its estimate is its median when included, and its sd comes from its quartiles."

_IMPUTED = (
    "The posteriors of {count} imputations are mixed equally, and 'between' is the share of the variance that lies "
    "between them. R-hat is judged within each."
)
_INTERVALS = {
    "unsplit": "Intervals are 95% credible intervals of the posterior given all the fitted rows.",
    "pooled": (
        "Intervals are 95% credible intervals of the pooled posterior: the full-data posterior of every subset "
        "that was kept."
    ),
    "median": (
        "Intervals are 95% intervals of the median of the subsets' posteriors, rescaled to the width that the full "
        "data would give. They are sound only where each subset is large enough to see the signal; otherwise effects "
        "are pulled toward zero. The PIPs, r and lambda carry one subset's evidence, not the full data's."
    ),
    "mixture": (
        "Intervals are 95% intervals of a weighted mixture of the subsets' posteriors. They have one subset's width, "
        "roughly {factor:.1f} times that of the full data (the square root of the number of subsets), and so are "
        "conservative. The PIPs, r and lambda carry one subset's evidence, not the full data's."
    ),
}


def title(contents: Contents) -> str:
    """What was fitted, in a line."""
    coding = contents.coding
    return (
        f"BKMR fit of {coding.outcome}: {counted(len(contents.rows.outcome), 'row')}, "
        f"{counted(len(coding.exposures), 'exposure')}, {counted(len(coding.covariates), 'covariate column')}"
    )


def event(contents: Contents) -> str:
    """The family, and which value is the event and how common it is. Empty for a continuous outcome."""
    return contents.family.describe(contents.observed, outcome_name(contents))


def exposure_coding(contents: Contents) -> str:
    """How the exposures that are categories were coded. Empty if there is none."""
    levels = contents.coding.exposure_levels
    return " ".join(
        f"The exposure {name} is coded 0 for {zero} and 1 for {one}." for name, (zero, one) in levels.items()
    )


def below_limit(contents: Contents) -> str:
    """The share of each exposure that was imputed under its detection limit. Empty if none was asked for."""
    shares = contents.record.diagnostics.get("below_limit", {})
    listed = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    return f"Under the detection limit, and imputed: {listed}." if shares else ""


def strata(contents: Contents) -> str:
    """How many there are, and what carries no information. Empty without strata()."""
    if (sets := contents.record.diagnostics.get("sets")) is None:
        return ""
    text = f"Rows are compared only within the levels of {sets['term']}, which number {sets['count']:,}."
    if sets["uninformative"]:
        rows = counted(sets["uninformative_rows"], "row")
        text += f" {sets['uninformative']:,} of them, with {rows}, had no information."
    if names := sets["inestimable_covariates"]:
        text += f" The strata leave no coefficient for {', '.join(names)}."
    return text


def computation(contents: Contents) -> str:
    """How the posterior was computed."""
    found = contents.record.diagnostics
    split = "All fitted rows at once" if found["subsets"] == 1 else f"{found['subsets']:,} subsets, {found['combine']}"
    if contents.record.imputations > 1:
        split += f", in each of {contents.record.imputations} imputations"
    return f"{split}; {found['solver']} solver; {counted(found['draws'], 'draw')}; seed {found['seed']}."


def setting(contents: Contents) -> list[str]:
    """What a reader must know of the rows, the model and the run before any result."""
    parts = (strata, exposure_coding, survey.subpopulation, survey.summary, modifier.levels, below_limit, computation)
    return [line for part in (indices.described, *parts) if (line := part(contents))]


def verdict(contents: Contents) -> str:
    """Whether the fit can be trusted, in a few words."""
    found = contents.record.diagnostics
    if not found["converged"]:
        return "Do not rely on this fit yet: the chains have not converged"
    if found["warnings"]:
        count = len(found["warnings"])
        return f"The chains converged, but read the {'warning' if count == 1 else f'{count} warnings'} first"
    return "The chains converged, with no warnings"


def overview(contents: Contents) -> list[str]:
    """The lines that head every summary of a fit."""
    found = contents.record.diagnostics
    evidence = f"largest R-hat {found['max_r_hat']:.3f}, smallest ESS {found['min_ess_bulk']:,.0f}"
    if math.isnan(found["max_r_hat"]):
        evidence = "too few draws to tell"
    lines = [title(contents), event(contents), *setting(contents), f"{verdict(contents)} ({evidence})."]
    return [line for line in lines if line]


def intervals(contents: Contents) -> str:
    """What the intervals mean, which depends on how subsets were combined."""
    found = contents.record.diagnostics
    text = _INTERVALS[found["combine"]].format(factor=found["subsets"] ** 0.5)
    if contents.record.survey is not None:
        text = f"{found['survey']} Intervals are at 95%. Percentiles and averages are weighted, and counts are not."
    return text if contents.record.imputations == 1 else f"{text} {_IMPUTED.format(count=contents.record.imputations)}"


def exclusions(contents: Contents) -> str:
    """Why some intervals end at no effect, or shrink to it. Empty if every exposure is all but always included."""
    if not (doubtful := doubtful_exposures(contents)):
        return ""
    shares = ", ".join(f"{name} {1 - pip:.0%}" for name, pip in list(doubtful.items())[:NAMED_EXPOSURES])
    rest = f", and {len(doubtful) - NAMED_EXPOSURES} more" if len(doubtful) > NAMED_EXPOSURES else ""
    return (
        f"Selection leaves an exposure out of some draws ({shares}{rest}), and in those it has exactly no effect. "
        "So its interval can end at no effect, or shrink to it and miss the estimate. Such an interval includes no "
        "effect: it is not a borderline finding, and does not rule out one sign. For intervals with every exposure "
        f"kept in, fit with {spell(option(selection=False))}."
    )
