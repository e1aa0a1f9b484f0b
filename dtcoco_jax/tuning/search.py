"""One algorithm's search, for all its delays at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine import Executor, Study, play_all
from ..spec import TuneSpec
from .descent import Descent
from .scores import Goal, Objective, Scores, score
from .space import Space


def search(
    study: Study,
    executor: Executor,
    space: Space,
    seeds: np.ndarray,
    options: TuneSpec,
    objective: Objective,
    optimizer: Any,
    count_done: Callable[[int], None],
) -> list[Descent]:
    """A coarse sweep picks the starts; then all of them, at all delays, step together."""
    delays = study.grids[space.label].delays[0]
    groups = np.arange(len(delays)).reshape((-1, 1) if options.per_delay else (1, -1))
    known = slice(len(seeds))
    held_out = len(study.spec.seeds) - len(seeds)
    descents = [
        Descent(space, delays[group], options.violation_limit, options.iterations, optimizer)
        for group in groups
    ]

    def play(points: list[np.ndarray], differentiate: tuple[str, ...]) -> list[Scores]:
        shape = (len(points[0]), groups.shape[1], len(seeds))
        each = [
            space.step_sizes(at, d.delays, known) for at, d in zip(points, descents, strict=True)
        ]
        step_sizes = {
            name: np.concatenate([np.broadcast_to(one[name], shape) for one in each], axis=1)
            for name in each[0]
        }
        at = (np.arange(len(delays)), np.arange(len(seeds)))
        results = play_all(study, executor, space.label, step_sizes, at, differentiate)
        count_done(1)
        return [
            score(
                {name: values[:, group] for name, values in results.items()},
                space.slopes(at, delays[group], known),
                Goal(objective, study.spec.violation_measure, study.cases[0].horizon),
                held_out,
            )
            for at, group in zip(points, groups, strict=True)
        ]

    coarse = [space.coarse_points(descent.delays, known) for descent in descents]
    for descent, points, scores in zip(descents, coarse, play(coarse, ()), strict=True):
        descent.begin(points, scores, options.starts)
    # A step size that the rule derives from a searched one moves with it.
    moving = tuple(space.slopes(coarse[0], delays, known))
    for _ in range(options.iterations):
        played = play([descent.points for descent in descents], moving)
        for descent, scores in zip(descents, played, strict=True):
            descent.step(scores)
    return descents
