"""The live progress bar, fed from inside the compiled loop."""

from typing import Any

import jax

from ahom_jax.core.control import select
from ahom_jax.method.state import Phase, State


class Bar:
    """Opens on the first report of a solve and closes on its last."""

    def __init__(self) -> None:
        self._bar: Any = None

    def report(self, state: State, last: bool = False) -> None:
        """The `last` report of a run closes the bar, unless the solve is only paused."""
        memory = state.memory
        point = (
            state.point
            if state.detour is None
            else select(state.astray, state.detour.anchor, state.point)
        )
        figures = memory.steps, point.value, point.grad.safe_norm(), memory.counts.escapes
        jax.debug.callback(self._show, *figures, (state.phase == Phase.DONE.value) & last)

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
