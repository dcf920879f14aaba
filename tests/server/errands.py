"""Tasks for workers in other processes, which import this and so should import little."""

import os
import signal
import time


def fatal_for_13(number):
    if number == 13:
        os.kill(os.getpid(), signal.SIGKILL)
    return number**2


def hold(begun, end):
    begun.touch()
    while not end.exists():
        time.sleep(0.02)
