"""rl_side.py METHOD HIDDEN BATCH STEPS: the seconds of a step of Stable-Baselines3 on Pendulum."""

import sys
import time

import numpy as np
import torch
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise


def main() -> None:
    method, hidden, batch, steps = sys.argv[1:]
    noise = NormalActionNoise(np.zeros(1), np.full(1, 0.1)) if method == "td3" else None
    model = (TD3 if method == "td3" else SAC)(
        "MlpPolicy",
        "Pendulum-v1",
        learning_starts=1,
        batch_size=int(batch),
        action_noise=noise,
        policy_kwargs={"net_arch": [int(units) for units in hidden.split(",")]},
        device="cpu",
        seed=0,
    )
    model.learn(50)
    seconds = []
    for threads in {1, torch.get_num_threads()}:
        torch.set_num_threads(threads)
        started = time.perf_counter()
        model.learn(int(steps), reset_num_timesteps=False)
        seconds.append((time.perf_counter() - started) / int(steps))
    print(min(seconds))


if __name__ == "__main__":
    main()
