# `&name` names a path, and `*name` stands for it. `make pipeline` writes this from workflow/stages.py.
vars:
  - code: [&config pipeline/voltvar/config, &control pipeline/voltvar/control, &estimation pipeline/voltvar/estimation,
      &evaluation pipeline/voltvar/evaluation, &files pipeline/voltvar/files, &grid pipeline/voltvar/grid,
      &history pipeline/voltvar/history, &opendss pipeline/voltvar/opendss, &readers pipeline/voltvar/readers,
      &report pipeline/voltvar/report, &runtime pipeline/voltvar/runtime, &simulation pipeline/voltvar/simulation,
      &study pipeline/voltvar/study.py, &training pipeline/voltvar/training]

stages:

  note_objective: # Note the objective, for `prepare` to depend on
    cmd: python stages/note_objective.py
    params: [params.yaml: null]
    outs: [&objective_file datasets/objective.txt]

  prepare: # Write the model and the history
    cmd: python stages/prepare.py
    params: [feeder, grid, history]
    deps: [inputs, *objective_file,
      *config, *control, *estimation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation, *study,
      pipeline/voltvar/workflow/prepare.py]
    outs: [&approximate_file "datasets/${feeder}/approximate.json", &history_file "datasets/${feeder}/history.parquet"]

  prepare_true_grid: # Write the true grid
    cmd: python stages/prepare_true_grid.py
    params: [grid, true_grid.seed, true_grid.bias, true_grid.spread, true_grid.file, true_grid.plant]
    deps: [true_grid, *approximate_file,
      *config, *files, *grid, *history, *opendss, *readers, *runtime, *study,
      pipeline/voltvar/workflow/prepare_true_grid.py]
    outs: [&true_file "datasets/${feeder}/true.json"]

  build_dataset: # Simulate transitions on the ensemble of models
    cmd: python stages/build_dataset.py
    params: [uncertainty, dataset]
    deps: [*approximate_file, *history_file,
      *config, *files, *grid, *history, *opendss, *readers, *runtime, *simulation, *study,
      pipeline/voltvar/workflow/build_dataset.py]
    outs: [&transitions_file "datasets/${feeder}/transitions.parquet"]

  pretrain: # Stage one: train on the transitions
    foreach: ${learners}
    do:
      cmd: python stages/pretrain.py ${item}
      params: [seed, device, uncertainty, dataset, agent, "${item}", safety, pretrain]
      deps: [*approximate_file, *history_file, *transitions_file,
        *config, *control, *estimation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation, *study,
        *training, pipeline/voltvar/workflow/pretrain.py]
      outs: ["models/${feeder}/${item}/pretrained.safetensors", "reports/${item}/pretrain.csv"]

  promote: # Settle which checkpoint is promoted. It always runs, as the alias may have moved in MLflow
    foreach: ${learners}
    do:
      cmd: python stages/promote.py ${item}
      params: [gate]
      deps: ["models/${feeder}/${item}/pretrained.safetensors",
        *config, *files, *runtime, *study, pipeline/voltvar/workflow/promote.py]
      outs: ["models/${feeder}/${item}/promoted.safetensors": {persist: true},
        "models/${feeder}/${item}/promotion.json": {persist: true}]
      always_changed: true

  finetune: # Stage two: learn on the plant, and name the champion
    foreach: ${learners}
    do:
      cmd: python stages/finetune.py ${item}
      params: [seed, device, true_grid, uncertainty, "${item}", safety, finetune]
      deps: [*approximate_file, *history_file, *true_file, true_grid, "models/${feeder}/${item}/promoted.safetensors",
        *config, *control, *estimation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation, *study,
        *training, pipeline/voltvar/workflow/finetune.py, pipeline/voltvar/workflow/plant_only.py]
      outs: ["models/${feeder}/${item}/finetuned.safetensors", "models/${feeder}/${item}/champion.safetensors",
        "reports/${item}/finetune.csv", "reports/${item}/finetune.json",
        "datasets/${feeder}/online/${item}": {persist: true}]

  pretrain_ablation: # Stage one of an ablation
    foreach: ${compare.ablations}
    do:
      cmd: python stages/pretrain.py ${item}
      params: [seed, device, uncertainty, dataset, agent, alsac, safety, pretrain]
      deps: [*approximate_file, *history_file, *transitions_file,
        *config, *control, *estimation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation, *study,
        *training, pipeline/voltvar/workflow/pretrain.py]
      outs: ["models/${feeder}/${item}/pretrained.safetensors", "reports/${item}/pretrain.csv",
        "models/${feeder}/${item}/promoted.safetensors"]

  finetune_ablation: # Stage two of an ablation
    foreach: ${compare.ablations}
    do:
      cmd: python stages/finetune.py ${item}
      params: [seed, device, true_grid, uncertainty, alsac, agent, safety, finetune]
      deps: [*approximate_file, *history_file, *true_file, true_grid, "models/${feeder}/${item}/promoted.safetensors",
        *config, *control, *estimation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation, *study,
        *training, pipeline/voltvar/workflow/finetune.py, pipeline/voltvar/workflow/plant_only.py]
      outs: ["models/${feeder}/${item}/finetuned.safetensors", "models/${feeder}/${item}/champion.safetensors",
        "reports/${item}/finetune.csv", "reports/${item}/finetune.json",
        "datasets/${feeder}/online/${item}": {persist: true}]

  train_paper: # Train one of the paper's methods on the plant
    foreach: ${compare.paper}
    do:
      cmd: python stages/train_paper.py ${item}
      params: [seed, device, true_grid, uncertainty, paper]
      deps: [*approximate_file, *history_file, *true_file, true_grid, *transitions_file,
        *config, *control, *estimation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation, *study,
        *training, pipeline/voltvar/workflow/train_paper.py]
      outs: ["models/${feeder}/${item}/champion.safetensors", "reports/${item}/finetune.csv",
        "datasets/${feeder}/online/${item}"]

  own_method: # Make a method of your own, and run it on the test days
    foreach: ${compare.own}
    do:
      cmd: python stages/own_method.py ${item}
      params: [seed, true_grid, uncertainty]
      deps: [*approximate_file, *history_file, *true_file, true_grid, "methods/${item}.py",
        *config, *control, *estimation, *evaluation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation,
        *study, pipeline/voltvar/workflow/own_method.py]
      outs: ["models/${feeder}/${item}/test-steps.parquet"]

  tuned_settings: # Fit the settings of the feeder's local controls
    cmd: python stages/tuned_settings.py
    params: [seed, learners, uncertainty]
    deps: [*approximate_file, *history_file, "models/${feeder}",
      *config, *control, *estimation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation, *study,
      pipeline/voltvar/workflow/tuned_settings.py]
    outs: [&tuned_settings_file "datasets/${feeder}/tuned_settings.json"]

  evaluate_baselines: # Score the baselines on the test days
    cmd: python stages/evaluate_baselines.py
    params: [true_grid, uncertainty]
    deps: [*approximate_file, *history_file, *true_file, true_grid,
      *config, *control, *estimation, *evaluation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation,
      *study, pipeline/voltvar/workflow/evaluate_baselines.py]
    outs: [reports/baselines.parquet]

  evaluate: # Score what was trained on the test days
    cmd: python stages/evaluate.py
    params: [seed, learners, compare, true_grid, uncertainty, evaluate]
    deps: [*approximate_file, *history_file, *true_file, true_grid, reports/baselines.parquet, *tuned_settings_file,
      "models/${feeder}", "datasets/${feeder}/online",
      *config, *control, *estimation, *evaluation, *files, *grid, *history, *opendss, *readers, *runtime, *simulation,
      *study, pipeline/voltvar/workflow/evaluate.py, pipeline/voltvar/workflow/tuned_settings.py]
    outs: [reports/steps.parquet, reports/results.csv, reports/learning.csv]
    metrics: [reports/metrics.json]

  report: # Write the report, and print the results
    cmd: python stages/report.py
    params: [params.yaml: null]
    deps: [*approximate_file, *history_file, *true_file, true_grid, *transitions_file, reports/steps.parquet,
      reports/results.csv, reports/learning.csv, "models/${feeder}",
      *config, *control, *estimation, *evaluation, *files, *grid, *history, *opendss, *readers, *report, *runtime,
      *simulation, *study, pipeline/voltvar/workflow/report.py]
    outs: [reports/index.html, reports/results.png]

plots:
  - Loss against violation:
      {template: scatter, x: {reports/results.csv: gap_percent}, y: {reports/results.csv: violation_pu}}
  - reports/results.png
  - Pretraining: {x: update, y: {"reports/${learners[0]}/pretrain.csv": validation_gap_percent}}
  - Fine-tuning: {x: day, y: {"reports/${learners[0]}/finetune.csv": loss_mw}}
