"""The live progress bar, fed from inside the compiled loop."""

from typing import Any

import jax

from ahom_jax.method.state import State


class Bar:
    """Opens on the first report of a solve and closes on its last."""

    def __init__(self) -> None:
        self._bar: Any = None

    def report(self, state: State, last: bool = False) -> None:
        """The `last` report of a run closes the bar, unless the solve is only paused."""
        point, memory = state.point, state.memory
        figures = memory.steps, point.value, point.grad_norm, memory.counts[-1]
        jax.debug.callback(self._show, *figures, ~state.running & last)

    def close(self) -> None:
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.close()

    def _show(self, steps: Any, value: Any, grad_norm: Any, escapes: Any, over: Any) -> None:
        from tqdm.auto import tqdm

        text = f"f={float(value):.8g}, grad norm={float(grad_norm):.2e}, escapes={int(escapes)}"
        if self._bar is None:
            self._bar = tqdm(bar_format="AHOM step {n} [{elapsed}{postfix}]", postfix=text)
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(int(steps) - self._bar.n)
        if over:
            self.close()
