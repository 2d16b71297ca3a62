"""Runs the Gymnasium environment named by its argument, for `gymnasium.rs`.

The first answer is a line of JSON with the spaces. Then each request is `r` and a seed, or `s` and
an action; and each answer is a reward, a velocity and its reward, two flags, and an observation.
"""

import json
import math
import os
import struct
import sys
from typing import Any


def make(name: str) -> Any:
    import gymnasium

    if not name.startswith("ALE/"):
        return gymnasium.make(name)
    import ale_py
    import numpy as np

    gymnasium.register_envs(ale_py)
    atari = gymnasium.wrappers.AtariPreprocessing(gymnasium.make(name, frameskip=1))
    stacked = gymnasium.wrappers.FrameStackObservation(atari, 4)
    space = gymnasium.spaces.Box(0, 255, (84, 84, 4), np.uint8)
    return gymnasium.wrappers.TransformObservation(stacked, lambda x: x.transpose(1, 2, 0), space)


def describe_actions(space: Any) -> Any:
    from gymnasium.spaces import Box, Discrete

    if isinstance(space, Discrete):
        return int(space.n)
    if isinstance(space, Box) and space.is_bounded() and (space.low < space.high).all():
        return {"low": space.low.ravel().tolist(), "high": space.high.ravel().tolist()}
    raise ValueError(f"actions must be Discrete or a bounded Box, not {space}")


def main() -> None:
    # Whatever an environment prints must not land among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    env = make(sys.argv[1])
    import numpy as np
    from gymnasium.spaces import flatdim, flatten

    seen, moves = env.observation_space, env.action_space
    is_frame = seen.dtype == np.uint8 and len(seen.shape) == 3
    frame = dict(zip(["height", "width", "channels"], seen.shape or (), strict=False))
    actions = describe_actions(moves)
    spaces = {"observations": frame if is_frame else int(flatdim(seen)), "actions": actions}
    answers.write(json.dumps(spaces).encode() + b"\n")
    answers.flush()

    size, read = flatdim(seen), sys.stdin.buffer.read
    while request := read(1):
        if request == b"r":
            observation, info = env.reset(seed=int.from_bytes(read(8), "little"))
            reward, terminated, truncated = 0.0, False, False
        else:
            action: Any = np.frombuffer(read(4 * math.prod(moves.shape)), "<f4")
            if isinstance(actions, int):
                action = int(action[0]) + int(moves.start)
            else:
                action = action.astype(moves.dtype).reshape(moves.shape)
            observation, reward, terminated, truncated, info = env.step(action)
        flat = np.asarray(flatten(seen, observation), "u1" if is_frame else "<f4")
        if flat.size != size:
            raise ValueError(f"an observation has {flat.size} numbers, and its space {size}")
        motion = [info.get(name, math.nan) for name in ["x_velocity", "reward_forward"]]
        answers.write(struct.pack("<ddd??", reward, *motion, terminated, truncated))
        answers.write(flat.tobytes())
        answers.flush()


if __name__ == "__main__":
    main()
