# A nightly campaign on your own Prefect server. With PREFECT_API_URL set:
#
#   PREFECT_CLIENT_MAX_RETRIES=20 prefect worker start --pool sobol --type process --install-policy never
#   SOBOL_STUDY=/path/to/study.toml prefect deploy --prefect-file deploy/prefect.yaml --all
#
# The worker runs the installed sobol-flows, and must see the study at that path. Without those
# retries, it gives up on a server that stays down, and takes the campaign with it.
name: sobol-flows
pull: null

# The study's path goes into the deployment's name, so that deploying one study replaces no other.
build:
  - prefect.deployments.steps.run_shell_script:
      id: study
      script: sh -c 'printf %s "$SOBOL_STUDY" | tr -c "[:alnum:]._-" ":"'
      stream_output: false

deployments:
  # Give it no concurrency limit: Prefect kills a run whose lease it cannot renew. A run that would
  # overlap the last one finds the campaign locked, and ends as cancelled.
  - name: "nightly{{ study.stdout }}"
    entrypoint: sobol_flows.flows.run_campaign
    parameters:
      study: "{{ $SOBOL_STUDY }}"
    schedules:
      - cron: "0 22 * * *"
        timezone: UTC
    work_pool:
      name: sobol
