# Deploy with: prefect --no-prompt deploy --all --prefect-file infra/prefect.yaml
# CACI_DATA is a folder that the Prefect worker and Dask's processes share; CACI_SCHEDULER is Dask's address.
name: caci

# The flows are installed with the package, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $CACI_DATA }}"

definitions:
  pool: &pool
    name: caci
    job_variables:
      env:
        DO_NOT_TRACK: "1"
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
        PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
  cluster: &cluster
    scheduler: "{{ $CACI_SCHEDULER }}"
    cache: "{{ $CACI_DATA }}/cache"

# No concurrency limit: a slot stays taken for good if the server and a run die together. A firing that finds its
# folder locked by the previous one cancels itself.
deployments:
  - name: nightly
    entrypoint: flows.deployments.run_study
    work_pool: *pool
    schedules:
      - cron: 0 3 * * *
        timezone: UTC
    parameters:
      <<: *cluster
      study: demo
      out: "{{ $CACI_DATA }}/nightly"
      dated: true

  - name: taxi
    entrypoint: flows.deployments.prepare_taxi
    work_pool: *pool
    parameters: *cluster

  - name: yelp
    entrypoint: flows.deployments.prepare_yelp
    work_pool: *pool
    parameters: *cluster

  # Paused until there is a campaign: create it with `caci campaign init`, then set active to true.
  - name: inbox
    entrypoint: flows.deployments.process_inbox
    work_pool: *pool
    schedules:
      - cron: "*/5 * * * *"
        active: false
    parameters:
      campaign: "{{ $CACI_DATA }}/campaign"
      inbox: "{{ $CACI_DATA }}/inbox"
      outbox: "{{ $CACI_DATA }}/outbox"
