"""Every hand-set number that shapes a fit's result, with its reason.

Equation numbers are those of docs/polish.md, which also gives what each rule earns in pseudo-experiments.
Numbers that affect only memory or speed stand beside their code. Read these as `constants.NAME` at the time
of use, so that `analysis.rules` can switch each rule off.
"""

# The basis functions

# Linear B-splines to one detector resolution, and the fewest knots, at particle and at detector level.
# Two to a resolution can draw any peak that the detector sees. Finer detector-level ones add only noise.
GEN_KNOTS = (2.0, 20)
RECO_KNOTS = (1.4, 14)
# The most knots of one feature, and of all features together. The cost of a step grows as their cube.
MOST_KNOTS = 128
MOST_KNOTS_IN_ALL = 1600
# The fewest events between two knots. With fewer, a spline's moment is far from Gaussian.
EVENTS_PER_KNOT = 8
# Only so many inputs are multiplied in pairs, since the number of products grows as its square.
MOST_MULTIPLIED = 24
# Gaussian functions go to at most so many boxes, each of which chance would give fewer than so many times.
# The limit is generous, since the prior of a needless box shrinks away.
MOST_BOXES = 4
BOXES_BY_CHANCE = 6.0
# The widths of a box's Gaussian functions, in units of the box's own. They span a factor of four.
GAUSSIAN_WIDTHS = (1.6, 0.9, 0.45)
# So many pairs of features get a surface: a grid of Gaussians with at most this side.
SURFACES = 3
SURFACE_GRID = 9
# A pair needs a box of so many standard deviations, which chance gives to about 1 pair in 4. Its features
# must have a rank correlation below CORRELATED.
HINT = 3.0
CORRELATED = 0.5
# A group of modes is left nearly free only if it has so many effective events for each, so that it adds at
# most 0.3% to the variance of the factors. That limits the grids, and decides if products count as trends.
EVENTS_PER_FREE_MODE = 300
# The slope of the random units at particle and at detector level, in standard deviations of the inputs.
# The detector smooths, so sharp detector-level units would see mostly noise.
GEN_SHARPNESS = 1.2
RECO_SHARPNESS = 0.7
# Detector-level random units for each particle-level one. With more moments than coefficients, no single
# moment steers the fit.
MORE_AT_RECO = 1.5
# The logarithm of a factor stays within this, so that the factor is positive and finite in single precision.
LOG_LIMIT = 30.0

# The embedding of the particles

# Splines of each feature that the deep set sees and predicts, so that it learns more than means.
DESCRIBING_SPLINES = 6
# The spread of a spline or of a sum, where a feature has 1. They are many, and would drown the features.
BESIDE_FEATURES = 0.5
# Units in each of the two hidden layers, and the first learning rate.
DEEP_SET_UNITS = 96
DEEP_SET_RATE = 4e-3
# The length of the training. A longer one learns the simulated events' own noise.
DEEP_SET_EPOCHS = 12
MOST_DEEP_SET_STEPS = 3000
# The most outputs of a deep set, and the effective events that each one needs.
MOST_OUTPUTS = 80
EVENTS_PER_OUTPUT = 150
# The outputs' variances add up to this, where a feature has 1. With more, hidden units neglect the features.
EMBEDDING_VARIANCE = 0.7
# The generator gets so many times the random units, since they have far more inputs to cover.
MORE_WITH_PARTICLES = 2

# The covariance of the moments, (7) to (9)

# The share of the data's variance that is predicted from the simulation, as in Pearson's χ². The rest is
# counted from the data, which keeps C regular where data lie and no simulated event does.
PREDICTED_SHARE = 0.85
# The prediction takes every data event to weigh at least this quantile of their weights.
LIGHT_QUANTILE = 0.05
# A factor above HEAVY_FACTOR counts in C only up to a share HEAVY_SHARE/√n of the yield. Otherwise a lone
# event could take any weight and hide behind its own variance.
HEAVY_FACTOR = 10.0
HEAVY_SHARE = 0.3
# Data beyond one end of the simulation's range count as one over so many events in C: no factor reaches them.
UNREACHABLE = 1.0
# The share of a Gaussian function's variance that is added to the diagonal of C. These functions overlap so
# much that some of their differences rest on one or two events at their rims.
GAUSSIAN_LOADING = 1e-3
# With particles, the moments beyond the features' splines and products get this share more variance. No
# weights match all details of another generator's particles, which must not stiffen the features' fit.
PARTICLES_DOUBT = 1.0
# Eigenvalues of the correlation matrix are known to about this, as products are made in single precision.
ROUNDING = 1e-5
# A sample measures one eigenvalue of C for so many effective events. The smaller ones come out too small.
EVENTS_PER_EIGENVALUE = 25.0

# Subsampling

# Simulated events in the sum for C. It is a weighting matrix, so an error of 1% in it costs no accuracy.
COVARIANCE_EVENTS = 80_000
# Events in a sum for the change of the Jacobian, for each event's worth of weight that has changed.
# At 1 or more, a kept event stands for no more change than its own share.
JACOBIAN_OVERSAMPLING = 1.2
# Between any two knots so many events are kept, or all, so that thin tails lose nothing.
EVENTS_PER_CELL = 300

# The prior, (4) and (12) to (14)

# Where the search for a group's variance begins, by kind of mode: a factor of 10%, or 2% for one bump.
START_VARIANCE = {
    "trend": 0.1**2,
    "local": 0.02**2,
    "step": 0.1**2,
    "surface": 0.02**2,
    "hidden": 0.1**2,
    "embedding": 0.17**2,
}
# The least variance of a mode, in statistical variances. At 1, a signal as large as its error is halved;
# trends get more, since means and widths are what most analyses quote. A confirmed box's step is nearly free.
# Surfaces get enough to give back most of a corner that is too faint to be confirmed.
FLOOR = {"trend": 10.0, "local": 1.0, "step": 300.0, "surface": 40.0, "hidden": 1.0, "embedding": 10.0}
# The floor fades with this power of the share of a mode that the detector resolves.
FLOOR_FADING = 1.5
# Where the search for a mode's own variance begins, in statistical variances.
OWN_START = 0.3
# Limits on a floor and on a fitted variance, for modes that hold almost no events.
LARGEST_FLOOR = 0.5**2
LARGEST_VARIANCE = 5.0**2
# A mode keeps a variance of its own if the data pull on it by more than the root of this, in errors.
# Chance then lets 1 mode in 40 follow noise. At 2.5, that noise would add a quarter to the statistical error.
STANDS_OUT = 5.0
# The least and the most by which one update multiplies a variance.
UPDATE_RANGE = (0.2, 10.0)
# Updates of the variances at the first linearisation; later ones add half as many.
EVIDENCE_UPDATES = 7
# Trends level off beyond so many standard deviations, so that no lone event in a far tail sets them.
TREND_REACH = 5.6
# The hidden units' principal axes are cut into groups at these ranks: smooth, medium and rough.
HIDDEN_GROUPS = (12, 60)
# Overdispersion is believed when it exceeds 1 by this over √(directions): five standard errors of a median.
CLEAR_OVERDISPERSION = 12.0
# The fewest directions from which it is measured.
FEWEST_BLIND_DIRECTIONS = 20

# The solver, (11)

# Jacobians, and steps with one of them. Most fits need two or three of each.
MOST_LINEARISATIONS = 16
MOST_STEPS = 8
# Trial lengths of the first step with a Jacobian and of later ones, each shorter by BACKTRACKING. If a later
# step fails twice, a new Jacobian helps more than further trials do.
TRIALS = (8, 2)
BACKTRACKING = 0.4
# The fit has converged when a step would gain less χ² than this, and so move no result by its error.
EDM_GOAL = 1.0
# The Jacobian is computed again when log factors have moved by this, in r.m.s. or under any one spline.
STALE = 0.15
# Added to the events under a spline when its change is measured, so that a nearly empty one does not count.
FEW_EVENTS = 5

# Nuisance parameters, (15)

# Strengths are fitted under a prior of the weights that is so many times wider in variance. That prior is a
# wish for smooth weights, not knowledge, so it must not be what fixes a strength.
LOOSER_PRIOR = 100.0
# The data constrain a strength if its information exceeds the simulation's noise by so many errors.
INFORMATION_SIGNIFICANCE = 4.0
# A strength is called constrained if its error is below this share of its prior width.
CONSTRAINED_BELOW = 0.8
# Strengths have settled when a refit moves them by less than this many errors.
STRENGTH_TOLERANCE = 0.1

# The adversary

# A candidate is confirmed by so many standard deviations on the half of the events that did not choose it.
# Of the 12 to 30 candidates in a search, chance then confirms one in about 1 search of 15.
CONFIRMED = 2.7
# Findings from before the fit are adopted at once if all are fainter than so many standard deviations. Beside
# a gross difference, most are its shadows: they wait for a polish, which must leave LEFT of them.
FAINT = 10.0
LEFT = 2.0
# The most features that one round adds. More would mostly be shadows of the first ones.
MOST_FINDINGS = 4
# With up to so many four-vectors, the masses and momenta of their systems are features from the start.
FEW_VECTORS = 3
# The most events of each sample that are searched, which bounds the time; and the fewest in a half.
POOLED_EVENTS = 300_000
FEWEST_SEARCHED = 500
# The most features in products and boxes, and the most triples of them that are searched for boxes.
MOST_SEARCHED = 32
MOST_TRIPLES = 200
# Directions that are tried for a peak; how many of them are refined; and in how many steps. In six
# dimensions, one of the random half then lies within about 0.3 radians of any direction.
DIRECTIONS = 1200
REFINED_DIRECTIONS = 16
REFINING_STEPS = 8
