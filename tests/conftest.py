import os

import hypothesis

# Kernels do not check indices unless asked to. It must be set before numba is imported.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
