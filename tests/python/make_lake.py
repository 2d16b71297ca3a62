"""make_lake.py OUT: Gymnasium's slippery Frozen Lake, from its own table, as pandas writes it."""

import sys

import gymnasium
import pandas as pd

table = gymnasium.make("FrozenLake-v1").unwrapped.P
rows = [
    (state, action, *outcome)
    for state, actions in table.items()
    for action, outcomes in actions.items()
    for outcome in outcomes
]
columns = ["state", "action", "probability", "next_state", "reward", "terminated"]
lake = pd.DataFrame(rows, columns=columns)
lake.to_parquet(f"{sys.argv[1]}.parquet")
# With gaps, the states in this column become floats.
lake["next_state"] = lake["next_state"].where(~lake.pop("terminated"))
lake.to_csv(f"{sys.argv[1]}.csv")
