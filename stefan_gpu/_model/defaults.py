"""The choices and the defaults that the functions and the command line share."""

SCHEMES = ("implicit", "explicit")
PARTICLE_SAMPLINGS = ("iid", "antithetic", "stratified", "sobol")
SAMPLINGS = (*PARTICLE_SAMPLINGS, "conditional")  # in the order of kernels/params.h
MONITORINGS = ("grid", "continuous")
BACKENDS = ("auto", "cuda", "cpu", "numpy")
MASSES = ("cdf", "density")
KINDS = ("samples", "density")
METHODS = ("circulant", "bisection")
MISSING = ("error", "skip")
FEEDBACKS = ("linear", "log")
CHANGES = ("plain", "log")
DECIMALS = (".", ",")

INCREMENTS = {-1: 0.5, 1: 0.5}
SCHEME, SAMPLING, MONITORING, BACKEND, MASS = "implicit", "iid", "grid", "auto", "cdf"
METHOD = "circulant"
CONFIDENCE = 0.95
TAIL = 0.95  # the level of a study's quantile and expected shortfall
DENSITY_BINS = 256
REPLICATES = 32  # Fewer would let a small sample variance stop a study by luck.
TAIL_REPLICATES = 2000  # With a strong common noise, about 100 of them count in a far tail.
MAX_REPLICATES = 100_000
VARIANCE_REPLICATES, VARIANCE_PARTICLES = 200, (2**12, 2**14, 2**16)
CONVERGENCE_STEPS = (128, 256, 512, 1024, 2048)
SWEEP_REPLICATES, RESOLUTION = 16, 1e-3
CONDITIONAL_PATHS = 2**12
SOLVE_METHODS = ("auto", "integral", "particles")
TOLERANCES = {"integral": 1e-6, "particles": 1e-3}
BUDGET = 30.0  # the work of about so many seconds on two cores
STEPS = 3200  # the paper's finest grid
VALIDATION_PARTICLES, VALIDATION_SAMPLING, VALIDATION_MONITORING = 2**17, "sobol", "continuous"
