"""Figures printed in Jiang and Powell's paper, for the report to show beside ours."""

from typing import NamedTuple


class Printed(NamedTuple):
    states: int
    solve_seconds: int
    percent_of_solve_to_reach_90: float


PRINTED = {
    "OptimalStopping-R3": Printed(1_331, 49, 5.3),
    "OptimalStopping-R4": Printed(14_641, 325, 5.2),
    "OptimalStopping-R5": Printed(161_051, 3_957, 4.5),
    "OptimalStopping-R6": Printed(1_771_561, 49_360, 4.3),
    "OptimalStopping-R7": Printed(19_487_171, 620_483, 13.1),
    "EnergyStorage-S1": Printed(71_176, 41_675, 1.9),
    "EnergyStorage-S2": Printed(117_096, 115_822, 0.7),
    "GlycemicControl-G1": Printed(1_312_256, 201_925, 1.5),
    "GlycemicControl-G2": Printed(1_312_256, 201_925, 1.2),
}
