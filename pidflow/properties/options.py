"""The options of the steam package, under the names that IDAES gives them."""

from enum import Enum


class PhaseType(Enum):
    """Which phases may exist, and how unit models see them."""

    #: Liquid and vapour, seen as the one phase "Mix".
    MIX = 1
    #: Liquid and vapour, seen as "Liq" and "Vap".
    LG = 2
    #: Liquid only.
    L = 3
    #: Vapour only.
    G = 4


class StateVars(Enum):
    """The state variables. Only PH, pressure and enthalpy, is supported."""

    PH = 1
    PS = 2
    PU = 3
    TPX = 4


class AmountBasis(Enum):
    """The basis of flows and enthalpies. State blocks support only MOLE."""

    MOLE = 1
    MASS = 2
