"""The live progress bar, fed from inside the compiled loop."""

from typing import Any

import jax

from ahom_jax.core.objective import Point
from ahom_jax.method.record import Record


class Bar:
    """Opens on the first report of a solve and closes on its last."""

    def __init__(self) -> None:
        self._bar: Any = None

    def report(self, point: Point, record: Record, leads: Any, is_over: Any = False) -> None:
        """Show the point if its descent `leads`, and close the bar if the solve `is_over`."""
        figures = record.steps, point.value, point.grad.safe_norm(), record.counts.escapes
        jax.debug.callback(self._show, *figures, leads, is_over)

    def close(self) -> None:
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.close()

    def _show(
        self, steps: Any, value: Any, grad_norm: Any, escapes: Any, leads: Any, is_over: Any
    ) -> None:
        from tqdm.auto import tqdm

        if not leads:
            return
        text = f"f={float(value):.8g}, grad norm={float(grad_norm):.2e}, escapes={int(escapes)}"
        if self._bar is None:
            self._bar = tqdm(bar_format="AHOM step {n} [{elapsed}{postfix}]", postfix=text)
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(int(steps) - self._bar.n)
        if is_over:
            self.close()
