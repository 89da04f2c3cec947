"""The check for too few clusters, with a remedy that is available for the fit at hand."""

import numpy as np

from ..._core import Rows
from ..._estimation.design_types import DesignType
from ..._estimation.fitted import WorkingFit
from ..._support import FitWarning
from .records import Covariance

ENOUGH_CLUSTERS = 30  # the usual rule of thumb; with fewer effective clusters, "cluster" understates errors


def has_jackknife(design_type: DesignType, rows: Rows, leaves_out: str) -> bool:
    """Return whether the jackknife that leaves out "rows" (HC3) or "clusters" (CR3) is available for these rows."""
    try:
        design_type.check_size(rows, leaves_out)
    except ValueError:
        return False
    return True


def one_way_cov_type(design_type: DesignType, rows: Rows, effective: float) -> str:
    """Return the `cov_type` to recommend for rows that carry the keys of one way of clustering."""
    return "CR3" if effective < ENOUGH_CLUSTERS and has_jackknife(design_type, rows, "clusters") else "cluster"


def _remedy(design_type: DesignType, rows: Rows, effective: list[float]) -> str:
    """Return the advice for too few clusters, given the `effective` number in each dimension of clustering."""
    if has_jackknife(design_type, rows, "clusters"):
        return "Use cov_type='CR3'."
    if len(effective) == 1:
        return (
            "The cluster jackknife is not available, as too many absorbed levels span several clusters. If the errors "
            "of smaller groups are independent, cluster by those groups."
        )
    way = int(np.argmax(effective))
    one_way = rows.map(lambda block: block._replace(groups=np.asarray(block.groups)[:, [way]]))
    return (
        f"If the absorbed effects take up the correlation within the {('second', 'first')[way]} of the two groups, "
        f"cluster by the {('first', 'second')[way]} alone, with "
        f"cov_type={one_way_cov_type(design_type, one_way, effective[way])!r}."
    )


def few_clusters(design_type: DesignType, fit: WorkingFit, result: Covariance) -> list[FitWarning]:
    """Warn if there are no more clusters than coefficients, or too few effective clusters for "cluster"."""
    if not result.clusters:
        return []
    count, effective = min(result.clusters), list(result.effective_clusters)
    width = fit.basis.rank - (np.linalg.matrix_rank(result.unknown) if result.unknown.size else 0)
    if effective and min(effective) < ENOUGH_CLUSTERS * (1 - 1e-9):
        message = (
            f"There are few clusters: allowing for their sizes and weights they count as {min(effective):.1f}, and "
            f"below {ENOUGH_CLUSTERS} cluster-robust standard errors tend to be too small. "
            f"{_remedy(design_type, fit.basis.rows, effective)}"
        )
    elif count <= width:
        message = (
            f"There are few clusters: {count} for {width} coefficients. Each standard error rests on {count - 1} "
            "degree(s) of freedom, and the coefficients cannot all be tested jointly. If the errors of smaller groups "
            "are independent, cluster by those groups; otherwise fit fewer coefficients."
        )
    else:
        return []
    return [FitWarning("few_clusters", message)]
