"""The chosen numbers of the estimator, each with its reason.

They are read while a model is fitted. What its answers need of them is stored with it, so that a change here never
moves a stored model, unless it is asked about more than `SUBSAMPLE` units. Outcomes and features are standardized.
"""

# ── How much is looked at ──

#: Choices that need only a look at the data are made on so many rows, which put a mean within 1% of a deviation.
#: A model keeps as many of the experiment's rows, and half as many of the history's.
SUBSAMPLE = 20_000
#: Time grows with the cube of the columns. Past so many, covariates are screened, and steps reduced to components.
MOST_COLUMNS = 256
#: So many covariates may bend and change the dose's effect, and so many are multiplied in pairs.
LEADING = 24
PAIRED = 10

# ── Features ──

#: Normal scores level off at so many deviations, past which a sample has next to no rows.
FURTHEST = 3.0
#: Radial functions of a covariate: with its square, enough for a turn in each quarter of its rows.
UNIT_RADIALS = 4
#: Radial functions of the dose: few where they multiply covariates, and many where they stand alone.
COARSE = 5
FINE = 13
#: Functions of the dose are tables with about so many knots from each sample, which miss a parabola by under 1%.
KNOTS = 19
#: A unit's level is its mean at so many doses. The correction's columns take up the error of so few.
ANCHORS = 4
#: A step of this skewness also enters by log(1 + `LOG_SCALE` × its share of the mean), as earnings need.
LONG_TAIL = 1.0
LOG_SCALE = 10.0

# ── What counts as an arm ──

#: So many doses are halfway between arms and a continuous dose. Trials seldom have over six arms.
MANY_ARMS = 9
#: Fewer rows than this show no variance of their own: they make no arm, end no range, and weigh no stratum.
FEW_ROWS = 3
#: A dose with so many times the rows of any other is halfway to being a mass, such as "none", with its own jump.
#: A step's value with so many, and with `EDGE` of all rows, is a mass: drift moves no row off it.
MASS = 4
#: Those thresholds are smooth, so that no single row flips an answer. This frees six arms by 99%, and twelve by 3%.
STEEPNESS = 12

# ── Priors ──

#: The deviation of a slope that no data show, in deviations of the outcome for one of the dose. It is a large
#: effect by the field's standards, and matters only for units or doses that the experiment lacks.
UNSEEN = 0.5
#: Units differ less in how their curves bend than in their slopes: a smoothness prior, of deviation 1 / degree².
BENDS = 1 / 4
#: The history's shape may be of no use, or right. Its coefficient has this mean, and this variance.
SHAPE = 0.5
#: The most extreme doses go to the most selected units, so the history's curve can shoot off where the experiment
#: has too few rows to correct it. In this share of the range and of the rows, at each end, its shape is not used.
EDGE = 0.02
#: Of the many ways in which the history may be wrong, about one is expected to hold: each has these odds.
ODDS = 1 / 12
#: No noise is taken to be under this share of the typical one, so that no few rows take all the weight.
LEAST_NOISE = 0.02
#: An index leaves some of any dose unexplained. Where it explains this share, half of the rest may be its error.
MOSTLY_EXPLAINED = 0.8

# ── The assumption `partial` ──

#: The prior chance that the steps show all of the hidden cause. Other shares are uniform in their logarithm.
FULLY_SHOWN = 1 / 3
#: The least share is R² to this power. R² is a mean, and is lower where selection has made an event rare or sure.
LEAST_SHOWN = 1.2
#: The median size of a direct effect, in deviations of the outcome for one of the dose. Its prior has a long tail.
DIRECT = 0.02
#: The shares that hold so much of the posterior are left open.
OPEN = 0.9

# ── The joint step ──

#: The layers' width; a batch's rows of the experiment, with four times as many of the history; and Adam's rate.
#: A step then takes under a millisecond on a CPU.
JOINT_WIDTH = 32
JOINT_ROWS = 32
JOINT_RATE = 0.02
#: Twice the prior precision of a weight. From 12 to 32, the curves' error moves by about a tenth at 10,000 rows.
JOINT_PRIOR = 16.0
#: Each input's weights also have a group lasso of so many times that, so that inputs of no use drop out.
JOINT_LASSO = 2.0
#: The first cycle has so many steps for each root of the rows.
FIRST_CYCLE = 3
#: A further cycle doubles the time of a fit, so it must promise so many times the gain that more trees must.
CYCLE_GAIN = 10

# ── Designs ──

#: Below this F, an instrumented estimate leans toward the confounded one, and no interval of its form is honest.
WEAKEST = 10.0
#: Further instruments count only so far that all of them lean the estimate by this share of the confounding.
LEAN = 0.02
#: A small regression controls for one covariate for each so many rows.
ROWS_A_CONTROL = 20
#: No chance of being uncensored counts as less than this, and no chance of an outcome's arrival as less than twice
#: this share of the mean one. So no few rows take all the weight. Nor do steps explain less than this share.
LEAST_SHARE = 0.05
#: Times are rounded to so many points, each with under 1% of the events.
TIMES = 128
#: The covariates' effects on a hazard are fitted in so many periods.
PERIODS = 6
