"""The figures and claims of Zhang and Strogatz, Nat. Commun. 12, 3273 (2021)."""

from .claims import Claim, Reproduction
from .reproduction import reproduce

__all__ = ["Claim", "Reproduction", "reproduce"]
