"""What a compiled program's text shows: its kernels, copies, loop tests and collectives."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z\-]*)\((?:%|\)|\d|\(|/\*|-|\{|[a-z])")
_CALLED = re.compile(
    r"(?:body|condition|calls|to_apply|true_computation|false_computation)=%([\w.\-]+)"
)
_KERNELS = {"fusion", "custom-call", "convolution", "dot", "sort", "reduce", "gather", "scatter"}
"""On a TPU, what is left outside these is arithmetic on scalars."""
_CONTROL = {"while", "conditional", "call", "async-start"}
_COLLECTIVES = "all-reduce", "all-gather", "all-to-all", "reduce-scatter", "collective-permute"


class Instruction(NamedTuple):
    opcode: str
    text: str

    @property
    def scope(self) -> str:
        """The path of `jax.named_scope` and of control flow that led to it."""
        found = re.search(r'op_name="([^"]*)"', self.text)
        return found[1] if found else ""

    @property
    def callees(self) -> list[str]:
        branches = re.search(r"branch_computations=\{([^}]*)\}", self.text)
        return _CALLED.findall(self.text) + re.findall(
            r"%([\w.\-]+)", branches[1] if branches else ""
        )

    @property
    def is_copy(self) -> bool:
        return self.opcode in ("copy", "copy-start") or bool(
            re.match(r"\s+%copy_fusion", self.text)
        )

    @property
    def is_kernel(self) -> bool:
        return self.opcode in _KERNELS and not self.is_copy


class Module:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                body = self.computations[header[2]] = []
                if header[1]:
                    self.entry = header[2]
            elif found := _INSTRUCTION.match(line):
                body.append(Instruction(found[1], line))

    def launched(self, names: Iterable[str] | None = None) -> Iterator[Instruction]:
        """The instructions of these computations or the entry, and of their loops and branches."""
        for name in [self.entry] if names is None else names:
            for instruction in self.computations[name]:
                yield instruction
                if instruction.opcode in _CONTROL:
                    yield from self.launched(instruction.callees)

    def loop(self, scope: str) -> list[Instruction]:
        """One trip round the first loop that was traced directly under `scope`, or nothing."""
        pattern = re.compile(rf"\b{scope}\)*/while$")
        for instruction in self.launched():
            if instruction.opcode == "while" and pattern.search(instruction.scope):
                return [instruction, *self.launched(instruction.callees)]
        return []

    def collectives(
        self, names: Iterable[str] | None = None, *, branches: bool = True
    ) -> set[tuple[str, str]]:
        """Each one's kind and channel. A TPU's text repeats a collective in several fusions."""
        found = set()
        for name in [self.entry] if names is None else names:
            for instruction in self.computations[name]:
                kind = instruction.opcode.removesuffix("-start")
                if kind in _COLLECTIVES:
                    channel = re.search(r"channel_id=(\d+)", instruction.text)
                    found.add((kind, channel[1] if channel else instruction.text))
                elif branches or instruction.opcode != "conditional":
                    found |= self.collectives(instruction.callees, branches=branches)
        return found
