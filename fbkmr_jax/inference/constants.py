"""The driver's tuning constants, each with its reason. Costs are in seconds of one core, by the solvers' estimates."""

import numpy as np

# ---- When the draws are adequate
TARGET_R_HAT = 1.02
TARGET_ESS = 400  # Vehtari et al. (2021) ask for 100 a chain
TARGET_PIP_MCSE = 0.0125  # a PIP is then good to the 0.025 that a reader would mind
TARGET_CONDITIONAL_MCSE = 0.015  # in groups with a PIP of NOTABLE_GROUP or more; others' are never read
NOTABLE_GROUP = 0.25
GROWTH = (1.15, 1.7)  # of a run that falls short: enough to be worth a check, and not so much as to overshoot
HALVED_RUN_SECONDS = 10  # a first run that would cost more is halved, since it is often twice what is needed
LEAST_ROOM = 1.1  # growth that the caps must leave, for a run to be worth extending
MAX_GROWTH = 64  # times the first length; a run that needs more has a fault that length will not mend
MAX_WORK_SECONDS = 900  # after which a warning serves the user better than a longer wait
MOST_DRAWS = 1500  # a chain; beyond these, the thinning grows, since every table costs time by the draw
IMPUTATION_DRAWS = 150  # a chain, at the least, and
IMPUTATION_ESS = 120  # enough to judge an imputation's own convergence

# ---- Warm-up. Each round's kind (see `state.Round`) and share, for a start that is a guess and for one from like data
ROUNDS = (("enter", 0.2), ("pilot", 0.15), ("again", 0.4), ("settle", 0.25))
INFORMED_ROUNDS = (("pilot", 0.6), ("settle", 0.4))
# The share of a round's draws that is its way in from elsewhere, and the weight that its tuning keeps in the next.
AFTER_ENTERING, AFTER_A_ROUND = (0.5, 0.1), (0.2, 0.7)
# A dearer round is cut, but to no less than this share, unless its length was asked for.
ROUND_SECONDS, SHORTEST_ROUND = 6.0, 0.25
FEWEST_ROUND_DRAWS = 8  # a chain, so that even a short round can be planned from
WARM_THIN = 4  # pilot draws need not be independent
START_ROWS = 192  # the optimum on so few costs nothing at any size
START_ROWS_A_LEVEL = 12  # so that those rows hold several levels of a grouping
GUESSES = 64  # about that optimum, which stand for pilot draws until there are some
THETAS = np.linspace(-25, 25, 1001)  # on which the parameters' transforms are tabulated, to be inverted

# ---- Starting again
SLACK_AFTER_WARM_UP, SLACK_AT_DRAWS = (
    1.5,
    2.5,
)  # times the tolerance, since its measure is noisy; more once more is spent
# The least next rank over the last: at the first restart, at a later one, and after a long run.
RANK_RAISES = (0.7, 1.5, 2.0)
SURROGATE_RAISE = 1.5  # the same for a surrogate that is mended
RESTART_SHARE = 1 / 3  # of the warm-up: the chains are already near the posterior
# After a move to a curve in an exposure that was never tried.
CHASING_ROUNDS = (("enter", 0.2), ("pilot", 0.1), ("again", 0.15))
OLD_PILOT_SHARE = 1 / 3  # kept beside the moved draws, in case the chains come back
EARLY_CHECK_SECONDS = 2e-3  # a test that is worth checking before any draws are spent on it
RECHECK_GROWTH = 3  # a run that has grown this much may have found new ground, and is checked again
MAX_RESTARTS = 5  # what is still wrong then is warned of
POOR_ACCEPTANCE = 0.3  # of the weights; below it, a test within the chain repays a restart
POOR_SURROGATE = 0.45  # the same of the tests, for a better surrogate
FEWEST_TESTS = 20  # that say anything of the acceptance
FLOAT32_ERROR = 0.05  # the sd of the log likelihood's rounding error over the draws; a PIP moves by half of it
FLOAT32_FAILURES = 0.01  # of the proposals: more that cannot be factorised would cut off part of the posterior
RESCALED_SWEEPS = 8  # tests of a draw that no chain has tested, which forget its start at any usual acceptance

# ---- The rank
PROVISIONAL_RANKS, WIDER_PROVISIONAL_RANKS = (32, 64, 96), (192, 256)
WIDEST_PROVISIONAL_RANK, FAR_TOO_MUCH = 512, 30.0  # for the last pilot draws, where those leave out so much
# Of a basis's own kernel, over the noise variance: enough for pilot draws, for a screen, and too much for a narrow one.
PROVISIONAL_LEFT_OUT = (0.5, 5.0, 15.0)
FEW_COLUMNS = 12  # cost a pilot's step so little that it keeps them, and may then share the final chains' program
# Few, since each is a program to compile.
RANKS = (32, 48, 64, 96, 128, 192, 256, 320, 384, 512, 640, 768, 1024, 1280, 1536, 2048, 2560, 3072, 4096)
SOLVER_RANKS = (RANKS[0], *RANKS[2:])  # the one between would save less time than it takes to compile
SURROGATE_RANKS = RANKS[1:12]
TOP_RANKS = (96, 192, 320, 384, 512, 640, 768, 1024, 1280, 1536, 2048, 3072)  # of the basis that checks lower ranks
MANY_ROWS = 50_000  # a pass then costs enough to be worth a basis of few kernels
# A first guess at the rank, which its check then decides: the lowest that leaves out of its own kernel no more than
# this many times the square of the tolerance. Between 30 and 150 was just enough, on real and simulated data.
LIKELY_LEFT_OUT = 35.0
CHECKED_SHARE = 2 / 3  # of the top rank: the highest that it can check
AT_THE_TOP = 1.5  # times the tolerance: a change this small on the way to the top vouches for the top itself
DRAW_SHARE = 0.7  # of the tolerance on h, for a rank that is lowered only to draw it
NEGLIGIBLE = 1e-3  # left out of the basis's own kernel, which is then as good as exact
CHEAP_SECONDS = 1e-3  # a likelihood; while it costs less, the tightest tolerance is affordable
PASS_SECONDS, LIKELIHOODS = 2e-10, 3000  # a row and squared rank, with its check; and how many a pass serves
SAMPLE_ROWS = (4000, 2000)  # to take the anchors from, and to check them on
CHECKED_DRAWS, CHECKED_BIRTHS = 24, 8  # each costs a likelihood at every rank that is tried
BIRTH_ALLOWANCE = 4.0  # a birth's error only shifts its acceptance, so it may be this much larger
SINGLE_DRAW_ALLOWANCE = 2.5  # changes in h that cancel over the draws only add, in squares, to its variance
WORST = 3.0  # the most that one draw's error in the log likelihood counts for, lest one outlier decide
THREADED_RANK = 200  # below it, threads would only queue for the GIL

# ---- Factorising in float32, where a bound says that it is safe. For a surrogate, and for the accurate likelihood:
ROUNDED_RANKS = (96, 192)  # below these it saves less than it takes to compile
ROUNDING_ERRORS = (0.3, 0.01)  # in the log likelihood; the second is a quarter of what compression may change
ROUNDED_SHARE = 0.4  # of the time in float64

# ---- The surrogate
CORRECTED_SECONDS, CORRECTED_DRAWS = 3e-4, 100  # a likelihood worth fitting a correction to, and the draws that needs
CORRECTION_DRAWS, MOST_CORRECTION_DRAWS = 8, 160  # for each of its predictors, and in all
PROFILE_START = (-9, -3, -1, -0.25, 0, 0.25, 1, 3, 9)  # about a term's typical theta, from a narrow posterior to none
PROFILE_POINTS = (16, 28)  # enough to find the mode, for pilot draws; and to leave errors of a few hundredths
ALWAYS_SURROGATE_SECONDS = 0.008  # a likelihood too dear to do without one
HOPED_ACCEPTANCE = 0.7  # of one that is taken on trust; the warm-up checks the hope
PERIODS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # steps from one test to the next
# A chain forgets its state by a factor of e in this many steps, and more for each parameter and each open inclusion.
FORGETTING_STEPS = (4.0, 0.7, 2.5)
STUCK_DRAWS = 4.0  # a kept draw is repeated so often, on average, only where the surrogate misses part of the posterior
STUCK_SHORTFALL = 1.5  # with less than this left to do, a better surrogate would not repay its making
STICKINESS = 2.5  # a few draws miss the worst-served states, so rejections cost about this many times their share
SURROGATE_GAIN = 1.2  # it is another program to compile, so must save this much
MOVE_SECONDS = 1e-5  # of a step, which no rank or precision saves
DRAW_COST = 2.2  # of h, in likelihoods

# ---- The Gaussian approximation. The exact test corrects it, so these cost only acceptance
NEWTON_STEPS = 30
SETTLED = 0.3  # the length of a step, in posterior sds; Newton's error is about its square
LONGEST_STEP = 3.0  # of any row's predictor, beyond which an exponential's expansion is no guide
LONGEST_EXTRA_STEP = 0.15  # as a share of the extra, whose sixth power is the parameter
FIRST_PARAMETER, FIRST_MARGIN = 0.5, 0.05  # where an extra starts, and how far inside its prior's bounds
LOOSEST_EXTRA = 0.25  # its sd, where the data say nothing
# A row that settles its own predictor has a likelihood with a long tail, which a Gaussian's curvature would cut off.
LOOSENING = 0.7  # the share of its weight that is taken off, times the root of its leverage
# Loosening costs an ordinary chain much, so it is only for one whose weights pass less often, and that repeats more.
SOUND_WEIGHTS, HOPELESS_DRAWS = 0.6, 8.0
WIDEST_SD = 3.0  # of a row's predictor; three nodes cannot average over more
APPROXIMATION_RANKS, APPROXIMATION_VALUES = (64, 256), 2e7  # rows times rank, which sets the rank between those two
ROW_SECONDS, FEATURE_SECONDS = 2e-8, 4e-10  # a row of an exact likelihood; a row and anchor of h
IN_CHAIN_SECONDS = 2e-3  # an exact test that costs more is cheaper afterwards, many draws at once
HELD_IN_CHAIN, HELD_VALUES = 1e8, 3e8  # the most features in memory: for a test in the chain, and in float32

# ---- The search for missed curves
BINS = 64  # along an exposure: fine enough for the roughest curve that is tried
ROUGHNESS = np.geomspace(0.3, 100, 7)  # r, for an exposure of sd 1
STRENGTHS = np.geomspace(1, 1e6, 25)  # a curve's variance times the rows' information
# Log Bayes factors, beyond the log of the number of exposures. Noise passes the first in a few fits of a hundred.
NOTABLE, ALARMING = 2.5, 5.0
SUPPORT = (-2.0, 3.0)  # that a curve needs for a first attempt at fitting it, and for a second
SEARCHED_DRAWS, SCORED_DRAWS = 6, 24  # their mean stands for the posterior's: in this search, and in a survey's scores

# ---- Pieces of work
PIECE_SECONDS = 12.0  # for all the chains together: the most that a kill loses, or Ctrl-C waits for
BLOCK_ROWS, NEWTON_BLOCK_ROWS = 8192, 2048  # of one task in a pass; fixed, so that sums do not depend on the cores
WEIGHED_AT_ONCE = 32  # draws, whose predictors are held together
