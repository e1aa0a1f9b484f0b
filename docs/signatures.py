"""A Griffe extension that shows each algorithm's arguments and their defaults."""

import griffe


class AlgorithmsAreDataclasses(griffe.Extension):
    """`Algorithm` makes its subclasses dataclasses at run time, which Griffe cannot see."""

    def on_class_instance(self, *, cls, **_):
        if cls.path.startswith("dtcoco_jax.algorithms.") and "__init__" not in cls.members:
            name = griffe.ExprName("dataclass", parent="dataclasses")
            cls.decorators.append(griffe.Decorator(name, lineno=None, endlineno=None))
