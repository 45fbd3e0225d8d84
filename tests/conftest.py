import os
import signal

from hypothesis import HealthCheck, Phase, settings

# Test workers already fill the cores; threaded linear algebra on top of them only slows everything.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Under nohup, the commands that the tests start would ignore SIGHUP too. They do not inherit a handler.
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("seeded")
settings.register_profile("mutation", settings.get_profile("seeded"), max_examples=25, phases=[Phase.generate])
