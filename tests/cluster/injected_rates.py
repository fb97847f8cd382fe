"""Speeds for stand-in GPUs, in place of the timings that ``device="auto"`` takes."""

from scalegmrf.engine.gpus.gpu import gpu_status
from scalegmrf.engine.gpus.rates import Rates
from tests.cluster import harness

SLOW = Rates(on_core=1.0, on_gpu=5.0, gpu_set_up=1.0)
MIDDLING = Rates(on_core=1.0, on_gpu=0.6)
FAST = Rates(on_core=1.0, on_gpu=0.01, gpu_set_up=0.1)


def inject(rates):
    """Make every trial in this process find these rates."""

    def found(*_):
        return rates if gpu_status().usable else Rates(rates.on_core)

    harness.replace("scalegmrf.engine.e_step_tasks:EStepTask.rates", found)
    harness.replace("scalegmrf.engine.m_step_tasks:m_step_rates", found)


def every_job_is_large():
    """Make fits that start in this process open the GPUs and time each stage at once."""
    harness.replace("scalegmrf.engine.gpus.placement:_WORK_THAT_REPAYS_OPENING", 0)
    harness.replace("scalegmrf.engine.gpus.placement:_ITEMS_THAT_REPAY_TIMING", 0)
