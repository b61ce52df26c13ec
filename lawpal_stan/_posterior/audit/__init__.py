"""How far a fit's approximate likelihood is from the exact one."""

from lawpal_stan._posterior.audit.measure import audit
from lawpal_stan._posterior.audit.result import Audit

__all__ = ["Audit", "audit"]
