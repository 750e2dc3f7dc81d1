"""The link functions. They are statsmodels' own, so either spelling works with either library."""

from statsmodels.genmod.families.links import (
    Cauchy,
    CDFLink,
    CLogLog,
    Identity,
    InversePower,
    InverseSquared,
    Link,
    Log,
    LogC,
    Logit,
    LogLog,
    NegativeBinomial,
    Power,
    Probit,
    Sqrt,
)

__all__ = [
    "CDFLink",
    "CLogLog",
    "Cauchy",
    "Identity",
    "InversePower",
    "InverseSquared",
    "Link",
    "Log",
    "LogC",
    "LogLog",
    "Logit",
    "NegativeBinomial",
    "Power",
    "Probit",
    "Sqrt",
]
