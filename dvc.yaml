# Each stage lists the data, parameters and code that can change its outputs.
# tests/test_architecture.py holds the code lists to the imports.
stages:
  prepare:
    cmd: python stages/prepare.py
    params: [feeder, grid, history, finetune.days]
    deps:
      - inputs
      - stages/prepare.py
      - pipeline/voltvar/_compiled.py
      - pipeline/voltvar/_files.py
      - pipeline/voltvar/_parquet.py
      - pipeline/voltvar/_schema.py
      - pipeline/voltvar/_text.py
      - pipeline/voltvar/_workbook.py
      - pipeline/voltvar/config.py
      - pipeline/voltvar/config_inputs.py
      - pipeline/voltvar/feeder_names.py
      - pipeline/voltvar/grid
      - pipeline/voltvar/grid_files
      - pipeline/voltvar/history
      - pipeline/voltvar/history_files
      - pipeline/voltvar/methods.py
      - pipeline/voltvar/simulation/__init__.py
      - pipeline/voltvar/simulation/demand.py
      - pipeline/voltvar/simulation/family.py
      - pipeline/voltvar/simulation/outlook.py
      - pipeline/voltvar/simulation/plant.py
      - pipeline/voltvar/simulation/setting.py
      - pipeline/voltvar/study.py
      - pipeline/voltvar/workflow/case.py
      - pipeline/voltvar/workflow/prepare.py
    outs:
      - datasets/${feeder}/approximate.json
      - datasets/${feeder}/history.parquet

  prepare_true_grid:
    cmd: python stages/prepare_true_grid.py
    params: [grid, true_grid.seed, true_grid.bias, true_grid.spread, true_grid.file, true_grid.plant]
    deps:
      - true_grid
      - datasets/${feeder}/approximate.json
      - stages/prepare_true_grid.py
      - pipeline/voltvar/_compiled.py
      - pipeline/voltvar/_files.py
      - pipeline/voltvar/_schema.py
      - pipeline/voltvar/_text.py
      - pipeline/voltvar/_workbook.py
      - pipeline/voltvar/config.py
      - pipeline/voltvar/config_inputs.py
      - pipeline/voltvar/feeder_names.py
      - pipeline/voltvar/grid
      - pipeline/voltvar/grid_files
      - pipeline/voltvar/methods.py
      - pipeline/voltvar/study.py
      - pipeline/voltvar/workflow/prepare_true_grid.py
    outs:
      - datasets/${feeder}/true.json

  build_dataset:
    cmd: python stages/build_dataset.py
    params: [uncertainty.min_bias, uncertainty.max_bias, uncertainty.spread, dataset]
    deps:
      - datasets/${feeder}/approximate.json
      - datasets/${feeder}/history.parquet
      - stages/build_dataset.py
      - pipeline/voltvar/_compiled.py
      - pipeline/voltvar/_files.py
      - pipeline/voltvar/_parquet.py
      - pipeline/voltvar/_schema.py
      - pipeline/voltvar/config.py
      - pipeline/voltvar/config_inputs.py
      - pipeline/voltvar/feeder_names.py
      - pipeline/voltvar/grid
      - pipeline/voltvar/history
      - pipeline/voltvar/methods.py
      - pipeline/voltvar/simulation/__init__.py
      - pipeline/voltvar/simulation/dataset.py
      - pipeline/voltvar/simulation/demand.py
      - pipeline/voltvar/simulation/family.py
      - pipeline/voltvar/simulation/plant.py
      - pipeline/voltvar/simulation/setting.py
      - pipeline/voltvar/simulation/transitions.py
      - pipeline/voltvar/study.py
      - pipeline/voltvar/workflow/build_dataset.py
      - pipeline/voltvar/workflow/inputs.py
    outs:
      - datasets/${feeder}/transitions.parquet

  pretrain:
    foreach: ${learners}
    do:
      cmd: python stages/pretrain.py ${item}
      params: [seed, device, uncertainty, dataset, agent, "${item}", safety, pretrain]
      deps: &pretrain_deps
        - datasets/${feeder}/approximate.json
        - datasets/${feeder}/history.parquet
        - datasets/${feeder}/transitions.parquet
        - stages/pretrain.py
        - pipeline/voltvar/_compiled.py
        - pipeline/voltvar/_files.py
        - pipeline/voltvar/_parquet.py
        - pipeline/voltvar/_schema.py
        - pipeline/voltvar/_tensors.py
        - pipeline/voltvar/checkpoint_file.py
        - pipeline/voltvar/config.py
        - pipeline/voltvar/config_inputs.py
        - pipeline/voltvar/control/__init__.py
        - pipeline/voltvar/control/alsac
        - pipeline/voltvar/control/features.py
        - pipeline/voltvar/control/learned.py
        - pipeline/voltvar/control/loop.py
        - pipeline/voltvar/control/policy.py
        - pipeline/voltvar/control/safety.py
        - pipeline/voltvar/feeder_names.py
        - pipeline/voltvar/grid
        - pipeline/voltvar/history
        - pipeline/voltvar/methods.py
        - pipeline/voltvar/simulation/__init__.py
        - pipeline/voltvar/simulation/dataset.py
        - pipeline/voltvar/simulation/demand.py
        - pipeline/voltvar/simulation/family.py
        - pipeline/voltvar/simulation/plant.py
        - pipeline/voltvar/simulation/setting.py
        - pipeline/voltvar/simulation/transitions.py
        - pipeline/voltvar/simulation/zones.py
        - pipeline/voltvar/study.py
        - pipeline/voltvar/training/__init__.py
        - pipeline/voltvar/training/agent.py
        - pipeline/voltvar/training/measured.py
        - pipeline/voltvar/training/offline.py
        - pipeline/voltvar/training/replay.py
        - pipeline/voltvar/training/resume.py
        - pipeline/voltvar/training/scalers.py
        - pipeline/voltvar/training/validation.py
        - pipeline/voltvar/workflow/inputs.py
        - pipeline/voltvar/workflow/pretrain.py
      outs:
        - models/${feeder}/${item}/pretrained.safetensors
        - reports/${item}/pretrain.csv

  promote:
    foreach: ${learners}
    do:
      cmd: python stages/promote.py ${item}
      params: [gate]
      deps:
        - models/${feeder}/${item}/pretrained.safetensors
        - stages/promote.py
        - pipeline/voltvar/checkpoint_file.py
        - pipeline/voltvar/tracking
      outs:
        - models/${feeder}/${item}/promoted.safetensors:
            persist: true # a refusal leaves the last choice in place
        - models/${feeder}/${item}/promotion.json:
            persist: true
      always_changed: true # the alias may have moved in MLflow

  finetune:
    foreach: ${learners}
    do:
      cmd: python stages/finetune.py ${item}
      params: [seed, device, true_grid, uncertainty, "${item}", safety, finetune]
      deps: &finetune_deps
        - datasets/${feeder}/approximate.json
        - datasets/${feeder}/history.parquet
        - datasets/${feeder}/true.json
        - models/${feeder}/${item}/promoted.safetensors
        - stages/finetune.py
        - pipeline/voltvar/_compiled.py
        - pipeline/voltvar/_files.py
        - pipeline/voltvar/_parquet.py
        - pipeline/voltvar/_schema.py
        - pipeline/voltvar/_tensors.py
        - pipeline/voltvar/_user_code.py
        - pipeline/voltvar/checkpoint_file.py
        - pipeline/voltvar/config.py
        - pipeline/voltvar/config_inputs.py
        - pipeline/voltvar/control/__init__.py
        - pipeline/voltvar/control/alsac
        - pipeline/voltvar/control/features.py
        - pipeline/voltvar/control/learned.py
        - pipeline/voltvar/control/loop.py
        - pipeline/voltvar/control/policy.py
        - pipeline/voltvar/control/safety.py
        - pipeline/voltvar/evaluation/truth.py
        - pipeline/voltvar/feeder_names.py
        - pipeline/voltvar/grid
        - pipeline/voltvar/history
        - pipeline/voltvar/methods.py
        - pipeline/voltvar/simulation/__init__.py
        - pipeline/voltvar/simulation/dataset.py
        - pipeline/voltvar/simulation/demand.py
        - pipeline/voltvar/simulation/family.py
        - pipeline/voltvar/simulation/meters.py
        - pipeline/voltvar/simulation/plant.py
        - pipeline/voltvar/simulation/setting.py
        - pipeline/voltvar/simulation/transitions.py
        - pipeline/voltvar/study.py
        - pipeline/voltvar/training/__init__.py
        - pipeline/voltvar/training/agent.py
        - pipeline/voltvar/training/measured.py
        - pipeline/voltvar/training/online.py
        - pipeline/voltvar/training/recording.py
        - pipeline/voltvar/training/replay.py
        - pipeline/voltvar/training/resume.py
        - pipeline/voltvar/training/twin.py
        - pipeline/voltvar/workflow/finetune.py
        - pipeline/voltvar/workflow/inputs.py
        - pipeline/voltvar/workflow/true_grid.py
      outs: &finetune_outs
        - models/${feeder}/${item}/finetuned.safetensors
        - models/${feeder}/${item}/champion.safetensors
        - reports/${item}/finetune.csv
        - reports/${item}/finetune.json
        # Measured days outlive a stopped run. It also keeps the stage out of the run cache, so `champion` is always set.
        - datasets/${feeder}/online/${item}:
            persist: true

  pretrain_ablation:
    foreach: ${compare.ablations}
    do:
      cmd: python stages/pretrain.py ${item}
      params: [seed, device, uncertainty, dataset, agent, alsac, safety, pretrain]
      deps: *pretrain_deps
      outs:
        - models/${feeder}/${item}/pretrained.safetensors
        - models/${feeder}/${item}/promoted.safetensors
        - reports/${item}/pretrain.csv

  finetune_ablation:
    foreach: ${compare.ablations}
    do:
      cmd: python stages/finetune.py ${item}
      params: [seed, device, true_grid, uncertainty, alsac, safety, finetune]
      deps: *finetune_deps
      outs: *finetune_outs

  train_paper:
    foreach: ${compare.paper}
    do:
      cmd: python stages/train_paper.py ${item}
      params: [seed, device, true_grid, uncertainty, paper]
      deps:
        - datasets/${feeder}/approximate.json
        - datasets/${feeder}/history.parquet
        - datasets/${feeder}/true.json
        - datasets/${feeder}/transitions.parquet
        - stages/train_paper.py
        - pipeline/voltvar/_compiled.py
        - pipeline/voltvar/_files.py
        - pipeline/voltvar/_parquet.py
        - pipeline/voltvar/_schema.py
        - pipeline/voltvar/_tensors.py
        - pipeline/voltvar/_user_code.py
        - pipeline/voltvar/checkpoint_file.py
        - pipeline/voltvar/config.py
        - pipeline/voltvar/config_inputs.py
        - pipeline/voltvar/control/__init__.py
        - pipeline/voltvar/control/alsac
        - pipeline/voltvar/control/features.py
        - pipeline/voltvar/control/learned.py
        - pipeline/voltvar/control/loop.py
        - pipeline/voltvar/control/paper.py
        - pipeline/voltvar/control/policy.py
        - pipeline/voltvar/control/safety.py
        - pipeline/voltvar/evaluation/truth.py
        - pipeline/voltvar/feeder_names.py
        - pipeline/voltvar/grid
        - pipeline/voltvar/history
        - pipeline/voltvar/methods.py
        - pipeline/voltvar/simulation/__init__.py
        - pipeline/voltvar/simulation/demand.py
        - pipeline/voltvar/simulation/family.py
        - pipeline/voltvar/simulation/meters.py
        - pipeline/voltvar/simulation/plant.py
        - pipeline/voltvar/simulation/setting.py
        - pipeline/voltvar/simulation/transitions.py
        - pipeline/voltvar/simulation/zones.py
        - pipeline/voltvar/study.py
        - pipeline/voltvar/training/__init__.py
        - pipeline/voltvar/training/agent.py
        - pipeline/voltvar/training/measured.py
        - pipeline/voltvar/training/paper.py
        - pipeline/voltvar/training/recording.py
        - pipeline/voltvar/training/replay.py
        - pipeline/voltvar/training/scalers.py
        - pipeline/voltvar/workflow/inputs.py
        - pipeline/voltvar/workflow/train_paper.py
        - pipeline/voltvar/workflow/true_grid.py
      outs:
        - models/${feeder}/${item}/champion.safetensors
        - reports/${item}/finetune.csv
        - datasets/${feeder}/online/${item}

  own_method:
    foreach: ${compare.own}
    do:
      cmd: python stages/own_method.py ${item}
      params: [seed, true_grid]
      deps:
        - datasets/${feeder}/approximate.json
        - datasets/${feeder}/history.parquet
        - datasets/${feeder}/true.json
        - methods/${item}.py
        - stages/own_method.py
        - pipeline/voltvar/_compiled.py
        - pipeline/voltvar/_files.py
        - pipeline/voltvar/_parquet.py
        - pipeline/voltvar/_schema.py
        - pipeline/voltvar/_tensors.py
        - pipeline/voltvar/_user_code.py
        - pipeline/voltvar/checkpoint_file.py
        - pipeline/voltvar/config.py
        - pipeline/voltvar/config_inputs.py
        - pipeline/voltvar/control/__init__.py
        - pipeline/voltvar/control/baselines.py
        - pipeline/voltvar/control/features.py
        - pipeline/voltvar/control/learned.py
        - pipeline/voltvar/control/loop.py
        - pipeline/voltvar/control/policy.py
        - pipeline/voltvar/control/safety.py
        - pipeline/voltvar/evaluation/scoring.py
        - pipeline/voltvar/evaluation/steps_file.py
        - pipeline/voltvar/evaluation/truth.py
        - pipeline/voltvar/feeder_names.py
        - pipeline/voltvar/grid
        - pipeline/voltvar/history
        - pipeline/voltvar/methods.py
        - pipeline/voltvar/simulation/__init__.py
        - pipeline/voltvar/simulation/demand.py
        - pipeline/voltvar/simulation/family.py
        - pipeline/voltvar/simulation/meters.py
        - pipeline/voltvar/simulation/plant.py
        - pipeline/voltvar/simulation/setting.py
        - pipeline/voltvar/study.py
        - pipeline/voltvar/workflow/inputs.py
        - pipeline/voltvar/workflow/own_method.py
        - pipeline/voltvar/workflow/true_grid.py
      outs:
        - models/${feeder}/${item}/test-steps.parquet

  evaluate_baselines:
    cmd: python stages/evaluate_baselines.py
    params: [true_grid]
    deps:
      - datasets/${feeder}/approximate.json
      - datasets/${feeder}/history.parquet
      - datasets/${feeder}/true.json
      - stages/evaluate_baselines.py
      - pipeline/voltvar/_compiled.py
      - pipeline/voltvar/_files.py
      - pipeline/voltvar/_parquet.py
      - pipeline/voltvar/_schema.py
      - pipeline/voltvar/_tensors.py
      - pipeline/voltvar/_user_code.py
      - pipeline/voltvar/checkpoint_file.py
      - pipeline/voltvar/config.py
      - pipeline/voltvar/config_inputs.py
      - pipeline/voltvar/control/__init__.py
      - pipeline/voltvar/control/baselines.py
      - pipeline/voltvar/control/features.py
      - pipeline/voltvar/control/learned.py
      - pipeline/voltvar/control/loop.py
      - pipeline/voltvar/control/policy.py
      - pipeline/voltvar/control/safety.py
      - pipeline/voltvar/evaluation/scoring.py
      - pipeline/voltvar/evaluation/steps_file.py
      - pipeline/voltvar/evaluation/truth.py
      - pipeline/voltvar/feeder_names.py
      - pipeline/voltvar/grid
      - pipeline/voltvar/history
      - pipeline/voltvar/methods.py
      - pipeline/voltvar/simulation/__init__.py
      - pipeline/voltvar/simulation/demand.py
      - pipeline/voltvar/simulation/family.py
      - pipeline/voltvar/simulation/meters.py
      - pipeline/voltvar/simulation/plant.py
      - pipeline/voltvar/simulation/setting.py
      - pipeline/voltvar/study.py
      - pipeline/voltvar/workflow/evaluate_baselines.py
      - pipeline/voltvar/workflow/inputs.py
      - pipeline/voltvar/workflow/true_grid.py
    outs:
      - reports/baselines.parquet

  evaluate:
    cmd: python stages/evaluate.py
    params: [seed, learners, compare, true_grid, evaluate]
    deps:
      - datasets/${feeder}/approximate.json
      - datasets/${feeder}/history.parquet
      - datasets/${feeder}/true.json
      - reports/baselines.parquet
      - models/${feeder}
      - datasets/${feeder}/online
      - stages/evaluate.py
      - pipeline/voltvar/_compiled.py
      - pipeline/voltvar/_files.py
      - pipeline/voltvar/_parquet.py
      - pipeline/voltvar/_schema.py
      - pipeline/voltvar/_tensors.py
      - pipeline/voltvar/_user_code.py
      - pipeline/voltvar/checkpoint_file.py
      - pipeline/voltvar/config.py
      - pipeline/voltvar/config_inputs.py
      - pipeline/voltvar/control/__init__.py
      - pipeline/voltvar/control/baselines.py
      - pipeline/voltvar/control/features.py
      - pipeline/voltvar/control/learned.py
      - pipeline/voltvar/control/loop.py
      - pipeline/voltvar/control/policy.py
      - pipeline/voltvar/control/safety.py
      - pipeline/voltvar/evaluation/crosscheck.py
      - pipeline/voltvar/evaluation/learning.py
      - pipeline/voltvar/evaluation/scoring.py
      - pipeline/voltvar/evaluation/steps_file.py
      - pipeline/voltvar/evaluation/truth.py
      - pipeline/voltvar/feeder_names.py
      - pipeline/voltvar/grid
      - pipeline/voltvar/history
      - pipeline/voltvar/methods.py
      - pipeline/voltvar/simulation/__init__.py
      - pipeline/voltvar/simulation/demand.py
      - pipeline/voltvar/simulation/family.py
      - pipeline/voltvar/simulation/meters.py
      - pipeline/voltvar/simulation/plant.py
      - pipeline/voltvar/simulation/setting.py
      - pipeline/voltvar/simulation/transitions.py
      - pipeline/voltvar/study.py
      - pipeline/voltvar/workflow/evaluate.py
      - pipeline/voltvar/workflow/inputs.py
      - pipeline/voltvar/workflow/true_grid.py
    outs:
      - reports/steps.parquet
      - reports/results.csv
      - reports/learning.csv
    metrics:
      - reports/metrics.json

  report:
    cmd: python stages/report.py
    params:
      - params.yaml: # the page lists them all
    deps:
      - datasets/${feeder}/approximate.json
      - datasets/${feeder}/history.parquet
      - datasets/${feeder}/true.json
      - datasets/${feeder}/transitions.parquet
      - reports/results.csv
      - reports/steps.parquet
      - reports/learning.csv
      - models/${feeder}
      - stages/report.py
      - pipeline/voltvar/_compiled.py
      - pipeline/voltvar/_files.py
      - pipeline/voltvar/_parquet.py
      - pipeline/voltvar/_schema.py
      - pipeline/voltvar/_tensors.py
      - pipeline/voltvar/_text.py
      - pipeline/voltvar/_user_code.py
      - pipeline/voltvar/checkpoint_file.py
      - pipeline/voltvar/config.py
      - pipeline/voltvar/config_inputs.py
      - pipeline/voltvar/control/__init__.py
      - pipeline/voltvar/control/baselines.py
      - pipeline/voltvar/control/features.py
      - pipeline/voltvar/control/learned.py
      - pipeline/voltvar/control/loop.py
      - pipeline/voltvar/control/policy.py
      - pipeline/voltvar/control/safety.py
      - pipeline/voltvar/evaluation/experience.py
      - pipeline/voltvar/evaluation/report
      - pipeline/voltvar/evaluation/scoring.py
      - pipeline/voltvar/evaluation/steps_file.py
      - pipeline/voltvar/evaluation/table.py
      - pipeline/voltvar/evaluation/truth.py
      - pipeline/voltvar/feeder_names.py
      - pipeline/voltvar/grid
      - pipeline/voltvar/history
      - pipeline/voltvar/methods.py
      - pipeline/voltvar/simulation/__init__.py
      - pipeline/voltvar/simulation/demand.py
      - pipeline/voltvar/simulation/family.py
      - pipeline/voltvar/simulation/meters.py
      - pipeline/voltvar/simulation/plant.py
      - pipeline/voltvar/simulation/setting.py
      - pipeline/voltvar/study.py
      - pipeline/voltvar/workflow/inputs.py
      - pipeline/voltvar/workflow/report.py
      - pipeline/voltvar/workflow/true_grid.py
    outs:
      - reports/index.html
      - reports/results.png

plots:
  - Loss against violation:
      template: scatter
      x: {reports/results.csv: gap_percent}
      y: {reports/results.csv: violation_pu}
  - reports/results.png
  - Pretraining:
      x: update
      y: {"reports/${learners[0]}/pretrain.csv": validation_gap_percent}
  - Fine-tuning:
      x: day
      y: {"reports/${learners[0]}/finetune.csv": loss_mw}
