"""What a compiled GPU program will do, read from its text. These are counts, and not times."""

import math
import re
from collections import Counter
from typing import NamedTuple

_LAUNCHES = {"fusion", "custom-call", "sort", "copy"}  # A library's call counts as one.
_HEADER = re.compile(r"(?:ENTRY )?%?(?P<name>[\w.-]+) .*\{")
_LINE = re.compile(r"\s+(?:ROOT )?%?(?P<name>[\w.-]+) = (?P<type>.+?) (?P<opcode>[a-z-]+)\((?P<rest>.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(?P<bits>\d+))\[(?P<shape>[\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")


class Instruction(NamedTuple):
    type: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        """The bytes of its result."""
        arrays = _ARRAY.findall(self.type)
        return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in arrays)

    def called(self, role: str) -> list[str]:
        return _NAME.findall(" ".join(re.findall(rf"{role}=(\{{[^}}]*|[^,]*)", self.attributes)))

    @property
    def trips(self) -> int | None:
        known = re.search(r"known_trip_count\D+(\d+)", self.attributes)
        return int(known[1]) if known else None


class Module:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        current: dict[str, Instruction] = {}
        for line in text.splitlines():
            if header := _HEADER.fullmatch(line):
                current = self.computations[header["name"]] = {}
            elif found := _LINE.match(line):
                operands, _, attributes = found["rest"].partition(")")
                current[found["name"]] = Instruction(
                    found["type"], found["opcode"], _NAME.findall(operands), attributes
                )
        self.instructions = [each for own in self.computations.values() for each in own.values()]

    def cost(self, name: str) -> Counter:
        """Of one run of a computation. A branch counts its dearest side, and a loop of unknown length one round.

        A wait is a value that the host must read back: a branch's condition, or such a loop's.
        """
        own, total = self.computations[name], Counter()
        for step in own.values():
            if step.opcode in _LAUNCHES:
                moved = step.size + sum(own[operand].size for operand in step.operands)
                is_slice = "dynamic" in step.attributes  # It touches only a part, whose size the text does not give.
                total.update(kernels=1, bytes=0 if is_slice else moved, solvers=int("cusolver" in step.attributes))
            elif step.opcode == "while":
                total.update({key: count * (step.trips or 1) for key, count in self.cost(*step.called("body")).items()})
                total.update(waits=int(step.trips is None))
            elif step.opcode == "conditional":
                total.update(max(map(self.cost, step.called("_computations?")), key=lambda side: side["kernels"]))
                total.update(waits=1)
            elif step.opcode == "call":
                total.update(self.cost(*step.called("to_apply")))
        return total

    def heaviest_loop(self) -> Counter:
        """The cost of its body, among the loops of unknown length."""
        loops = [step for step in self.instructions if step.opcode == "while" and step.trips is None]
        return max((self.cost(*loop.called("body")) for loop in loops), key=lambda cost: cost["bytes"])

    def unordered_sums(self) -> list[Instruction]:
        """The scatters that may add several floats into one place, in whichever order the threads arrive."""
        return [
            step
            for step in self.instructions
            if step.opcode == "scatter" and "f" in step.type and "unique_indices=true" not in step.attributes
            if any(inner.opcode == "add" for inner in self.computations[step.called("to_apply")[0]].values())
        ]
