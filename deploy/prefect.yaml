# A nightly campaign on your own Prefect server. With PREFECT_API_URL set:
#
#   prefect worker start --pool sobol --type process --install-policy never
#   SOBOL_STUDY=/path/to/study.toml prefect deploy --prefect-file deploy/prefect.yaml --all
#
# The worker runs the installed sobol-flows, and must see the study at that path.
name: sobol-flows
pull: null

deployments:
  - name: nightly
    entrypoint: sobol_flows.flows.run_campaign
    parameters:
      study: "{{ $SOBOL_STUDY }}"
    schedules:
      - cron: "0 22 * * *"
        timezone: UTC
    # A run that would overlap the last one is dropped. The campaign's own lock refuses it too.
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    work_pool:
      name: sobol
