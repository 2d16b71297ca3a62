"""Environments that end, talk or break, as `gym:faulty_envs:NAME`."""

import os

import gymnasium
import numpy as np


class Counter(gymnasium.Env):
    """Pays 1 at every step, and does what `fault` says at the third."""

    observation_space = gymnasium.spaces.Box(-9, 9, (1,))
    action_space = gymnasium.spaces.Box(2, 6, (1,))

    def __init__(self, fault):
        self.fault = fault

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        print("chatter")
        fault = self.fault if self.steps == 3 else None
        if fault == "Dies":
            os._exit(7)
        if fault == "Raises":
            raise RuntimeError("the wheel came off")
        seen = np.full(1, np.nan if fault == "Nan" else 0, np.float32)
        return seen, 1.0, fault == "Terminates", fault == "Truncates", {}


for name in ["Dies", "Raises", "Nan", "Terminates", "Truncates"]:
    gymnasium.register(name, Counter, kwargs={"fault": name})
