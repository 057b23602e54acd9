"""The names under which files hold each kind of record, and its fields in their order.

These are the formats. A class or a field may be renamed freely, and a field with a default may be added at the end. Any
other change needs a new version, a reader of the old one, and a sample in the tests.
"""

from fbkmr_jax.combine.atoms import SubsetPosterior
from fbkmr_jax.design.coding import Coding
from fbkmr_jax.design.covariates import Factor
from fbkmr_jax.design.indices import Index
from fbkmr_jax.design.modifier import Modifier
from fbkmr_jax.design.survey import Survey
from fbkmr_jax.indexing.guide import Guide, PseudoPrior
from fbkmr_jax.indexing.state import IndexState
from fbkmr_jax.indexing.sweep import IndexChain, Swept
from fbkmr_jax.inference.chains import Drawn
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.problem import Approximation
from fbkmr_jax.inference.products import SubsetResult, Weighing
from fbkmr_jax.inference.rank_check import Change
from fbkmr_jax.inference.state import Run, RunReport, Sampled, Start, State
from fbkmr_jax.model.model import Position, Scales
from fbkmr_jax.model.parameters import Parameter
from fbkmr_jax.posterior.convergence import InclusionSummary
from fbkmr_jax.posterior.draws import Draws, TermDraws
from fbkmr_jax.posterior.record import Mixing, Record, SubsetRecord
from fbkmr_jax.posterior.surface import Paths, Surface, Weights
from fbkmr_jax.results.contents import FittedRows
from fbkmr_jax.sampling.adaptation import Tuning
from fbkmr_jax.sampling.chain import ChainState, Trace
from fbkmr_jax.solvers.basis import Basis, Mixture
from fbkmr_jax.solvers.correction import Correction, Profiles
from fbkmr_jax.solvers.planning import Plan

RECORDS: dict[str, tuple[type, str]] = {
    # A fit
    "coding": (
        Coding,
        "outcome family event exposures logged centre scale covariates formula factors products intercept standardize "
        "terms exposure_levels aliases numbered labels link offset time entry modifier strata indices",
    ),
    "index": (Index, "name columns is_lagged order series step quantiles"),
    "modifier": (Modifier, "name levels covariates"),
    "factor": (Factor, "label expression levels width state"),
    "rows": (FittedRows, "outcome exposures covariates terms level kept offset time entry subset strata index_columns"),
    "record": (
        Record,
        "draws parameters surface identified mixing inclusion subsets group group_labels prior_inclusion diagnostics "
        "survey",
    ),
    "draws": (Draws, "beta sigma2 lambda terms r kernel family included"),
    "term_draws": (TermDraws, "values covariance coefficients"),
    "parameter": (Parameter, "name label dimension input in_outcome_units"),
    "surface": (Surface, "parts offset"),
    "paths": (Paths, "kernel anchors anchor_index r coefficients amplitude wave_seed wave_row draw weights"),
    "weights": (Weights, "inputs centre values"),
    "mixing": (Mixing, "r_hat ess_bulk mcse"),
    "inclusion": (InclusionSummary, "pip mcse group_pip group_mcse conditional_mcse"),
    "subsets": (SubsetRecord, "labels rows weight median_weight distance r_hat ess_bulk rank compression_error draws"),
    "survey": (Survey, "weights psu stratum design_effect population"),
    # A checkpoint's finished stages
    "start": (Start, "tuning pilot typical_r informed basis"),
    "subset_result": (SubsetResult, "posterior rescaled paths report learnt"),
    "subset_posterior": (SubsetPosterior, "rows draws h null_space sparse"),
    "weighing": (Weighing, "weights distances dropped"),
    "sampled": (Sampled, "draws paths report"),
    "report": (
        RunReport,
        "solver rank compression_error birth_error precision float32_error iterations thin restarts reached_cap tally "
        "surrogate_rank test_acceptance weighing weight_acceptance change curves curves_tried of_indices",
    ),
    "change": (Change, "likelihood h acceptance"),
    "curve": (Curve, "exposure r variance evidence support"),
    # Chains under way
    "state": (
        State,
        "chains pilot float32 plan approximation rounds run change tried streams iterations restarts float32_error",
    ),
    "run": (Run, "wanted thin first_length wave_seed done trace final reached_cap drawn total waves_used"),
    "chain": (ChainState, "position tuning normals log_reach tally tests"),
    "position": (Position, "theta included"),
    "tuning": (Tuning, "mean covariance count inclusion log_step steps prior_mean prior_sd"),
    "scales": (Scales, "r lambda terms noise"),
    "trace": (Trace, "scales included log_likelihood normals"),
    "drawn": (Drawn, "beta sigma2 coefficients anchor_index wave_row log_likelihood log_weight effects"),
    "plan": (
        Plan,
        "solver rank basis typical_rank surrogate_rank period weighing provisional draw_rank correction profiles",
    ),
    "basis": (Basis, "anchors mixture root"),
    "mixture": (Mixture, "r weights kernel"),
    "correction": (Correction, "slopes low high"),
    "profiles": (Profiles, "held grids values"),
    "approximation": (Approximation, "predictor sd weights columns centre spread expanded_at loosened"),
    # Chains with indices under way
    "index_state": (
        IndexState,
        "chains pilot pilot_raw guide plan approximation rounds wanted done thin checked_at kept reached_cap change "
        "tried streams iterations restarts float32",
    ),
    "index_chain": (IndexChain, "ordinary raw log_stride counts white normals"),
    "swept": (Swept, "trace raw beta sigma2 coefficients effects level slopes"),
    "guide": (Guide, "reference pseudo_priors gram adjusted_gram"),
    "pseudo_prior": (PseudoPrior, "axes information score sizes log_evidence"),
}
