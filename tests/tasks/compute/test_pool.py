from contextlib import ExitStack

from distributed import LocalCluster

from sobol_tasks.compute.dask_pools import LOOPBACK, DaskPool, connect, quiet_stack
from sobol_tasks.compute.settings import ComputeSettings


def test_all_workers_are_seen_though_the_clients_cache_is_overwritten(monkeypatch):
    with quiet_stack() as stack:
        cluster = LocalCluster(
            n_workers=7,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
        )
        client = connect(stack.enter_context(cluster), stack)
        monkeypatch.setattr(client, "scheduler_info", lambda **_: {"workers": {}})
        addresses = DaskPool(ComputeSettings(), client, ExitStack()).worker_addresses()
        assert addresses == {name: worker.address for name, worker in cluster.workers.items()}
        assert len(addresses) == 7
