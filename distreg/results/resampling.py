"""The bootstrap, as a method of Results."""

from distreg.results.estimates import Estimates
from distreg.selection.bootstrap import Bootstrap, bootstrap


class Resampling(Estimates):
    """The part of Results that refits to new draws of the data."""

    def bootstrap(
        self, n: int = 1000, *, kind: str = "rows", seed: int | None = 0, n_jobs: int | None = None
    ) -> Bootstrap:
        """Refit, with the same constraints and options, to many draws of the data.

        Parameters
        ----------
        n : int, default 1000
            The number of refits.
        kind : {"rows", "parametric"}, default "rows"
            Resample rows, or keep them and draw responses from the fitted model. Under
            ``cov_type="cluster"`` whole clusters are resampled, and under ``"HAC"`` blocks of
            ``maxlags + 1`` rows. Rows that the family takes to depend on each other stay together.
        seed : int, default 0
            The same seed gives the same result, whatever `n_jobs` is.
        n_jobs : int, optional
            The number of processes, -1 being one for each core; by default one.

        Returns
        -------
        Bootstrap
            With ``params``, ``bse``, ``selection_frequency``, ``conf_int()`` and
            ``summary_frame()``.
        """
        return bootstrap(self._fit.live(), n, kind, seed, n_jobs)
