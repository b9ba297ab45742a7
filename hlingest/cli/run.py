"""The `hlingest run` command, which starts the daemon."""

from hlingest.cli import options


def run(
    config: options.Config = None,
    data_dir: options.DataDir = None,
    docker: options.Docker = None,
    snapshot: options.Snapshot = None,
    snapshot_height: options.SnapshotHeight = None,
    meta: options.Meta = None,
    info_url: options.InfoUrl = None,
    state_dir: options.StateDir = None,
    grpc: options.Grpc = None,
    http: options.Http = None,
    engine: options.Engine = None,
) -> None:
    """Follow a node's files and serve its books."""
    import asyncio

    from hlingest.backend import choose_backend
    from hlingest.daemon.app import run_daemon

    settings = options.set_up(
        config,
        data_dir=data_dir,
        docker=docker,
        snapshot=snapshot,
        snapshot_height=snapshot_height,
        meta=meta,
        info_url=info_url,
        state_dir=state_dir,
        grpc=grpc,
        http=http,
        engine=engine,
    )
    asyncio.run(run_daemon(settings, choose_backend(settings.engine, settings.limits)))
