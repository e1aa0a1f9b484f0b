"""Online logistic regression that keeps its loss on malignant tumours below a limit, on average.

The data are the 569 Wisconsin biopsies of Wolberg, Street and Mangasarian (CC BY 4.0), which come
with scikit-learn: pip install '.[examples]'.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import dtcoco_jax as dtc

raw, benign = load_breast_cancer(return_X_y=True)
FEATURES = np.column_stack([(raw - raw.mean(0)) / raw.std(0), np.ones(len(raw))])


def make(key, horizon, limit=0.05):
    def slots(t):
        # Each slot brings one benign case and one malignant one.
        keys = jax.random.split(jax.random.fold_in(key, t))
        return {
            "benign": jax.random.choice(keys[0], FEATURES[benign == 1]),
            "malignant": jax.random.choice(keys[1], FEATURES[benign == 0]),
        }

    return dtc.Problem(
        loss=lambda w, slot: jax.nn.softplus(slot["benign"] @ w),
        constraint=lambda w, slot: jax.nn.softplus(-slot["malignant"] @ w)[None] - limit,
        domain=dtc.Ball(jnp.zeros(FEATURES.shape[1]), 2.0),
        slots=slots,
        horizon=horizon,
        measures={"missed": lambda w, slot: slot["malignant"] @ w < 0},
    )
