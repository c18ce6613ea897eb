# docs/parameters.md explains every setting. These values are the benchmark.

feeder: case33bw # or case69, case118zh, a file in inputs/, or another name: see docs/inputs.md
objective: loss # or energy: the loss plus what the loads draw
seed: 0 # training only: never the true grid, the day split or the dataset
learners: [alsac] # alsac is one central actor, alsac_local one actor a device
device: cpu # or cuda, auto

compare: # more methods to train and score: see docs/comparing.md
  paper: [] # sac_0.5, sac_5, ddpg_0.5, ddpg_5, alsac_paper
  # alsac_scratch, alsac_no_safety, alsac_one_model, alsac_plain_lagrangian, alsac_paper_gamma, alsac_imitation,
  # alsac_no_horizon, and on the plant alone: alsac_online, sac_tuned
  ablations: []
  own: [] # files in methods/, without their .py

grid:
  min_vm_pu: 0.95
  max_vm_pu: 1.05
  limits: [] # for some buses, such as [{buses: [16, 17], min_vm_pu: 0.97}]
  substation_vm_pu: 1.0 # null is the grid's own
  devices: null # null is the grid's own; or a list such as [{bus: 17, peak_p_mw: 1.5, min_q_mvar: -2, max_q_mvar: 2}]
  max_devices: 20 # of a grid that marks no sgen as controllable
  meters: null # null is P, Q and V at every bus; or a list such as [{bus: 11, quantity: vm_pu, accuracy: 0.002}]
  transformer: null # a new one with a tap changer in front of the substation, such as {sn_mva: 10}
  taps: [] # that may move: all, or a list such as [{trafo: 0, max_position: 4, max_moves_per_day: 8}]
  banks: [] # all, or a list such as [{shunt: 0}, {bus: 29, step_mvar: 0.3, steps: 4}]
  moves_per_day: 6.0 # the budget of all taps and banks together, on average
  budget_share: 0.97 # that controllers aim at, so that chance seldom takes them above it
  share_out_of_limits: null # of the time, such as 0.01. With null, only the instant of each decision is held in limits
  reduce: false # train on a reduced copy of a large circuit: see docs/large-feeders.md
  impedance_unit: null # of a MATPOWER file: pu or ohm
  power_unit: null # MW or kW

history: # whole days, dealt out by a shuffle; the rest are for stage two
  seed: 0
  pretrain_days: 200
  validation_days: 20
  test_days: 20
  files: [] # in inputs/, such as [{file: load.csv, unit: kW}]; without any, the built-in year
  series: [] # for those not named as an element, such as [{name: total, loads: rest, mode: shape}]
  reactive: false # whether loads follow the files' kvar and kvarh, and not their power factor in the grid
  match_numbers: false # whether a series such as Bus 1003 goes to the only element with its number, such as Load_1003
  timezone: null # such as Europe/Berlin
  max_gap_minutes: 120 # a longer gap leaves its day out

log: # what the feeder's meters recorded: see docs/logs.md
  files: [] # in inputs/, such as [{file: scada.csv}]. Without `grid.meters`, their columns are the meters
  columns: [] # for those whose headings do not say, such as [{name: F12.PT3, means: bus 17 V (kV)}]
  timezone: null
  held_out_share: 0.2 # of its days, to check the calibration on

true_grid: # the model with each line's r and x times bias * U(1 - spread, 1 + spread)
  enabled: true # without a plant, the promoted checkpoint is the result. After a change, run `voltvar pipeline`
  seed: 0
  bias: 1.25
  spread: 0.25
  solver: auto # or pandapower, which is far slower
  moves_on: false # whether load, sun and source move on between decisions
  meters: {voltage_noise: 0.0, power_noise: 0.0, lost_share: 0.0, voltage_bias: 0.0, power_bias: 0.0, voltage_step_pu: 0.0}
  strays: {load_spread: 0.0, reactive_spread: 0.0, load_noise: 0.0, source_noise: 0.0} # from the history, and from the set voltage
  file: null # in place of that, a second grid file in true_grid/
  plant: null # or your own class there, such as rig.py:Rig

uncertainty: # how wrong you believe that the model and the meters may be
  min_bias: 0.7
  max_bias: 1.5
  spread: 0.25
  voltage_noise: 0.002 # of the meters, relative
  power_noise: 0.01
  voltage_bias: 0.0 # each meter's lasting error, relative
  shared_voltage_bias: 0.0 # a further one that all voltage meters have in common
  power_bias: 0.0
  strays: {load_spread: 0.0, reactive_spread: 0.0, load_noise: 0.0, source_noise: 0.0}

dataset:
  seed: 0
  passes: 1 # episodes for each pretraining day
  min_noise: 0.02 # on the OPF's set points, as a share of the half range
  max_noise: 0.3

agent:
  gamma: 0.0 # taps and banks need a horizon, such as 0.99
  batch_size: 256
  components: 48
  critic: change # or convex, mlp
  target_entropy_per_device: -4.0
  initial_lambda: 1.0
  log_lambda_step: 0.002
  augmented: true
  position_rounds: 30 # of value iteration for the taps and banks
  critic_hidden_units: [64, 64] # this and the next two are for convex and mlp alone
  update_actor_interval: 2
  lambda_step: 0.05

alsac:
  actor_hidden_units: [64, 64]
  penalty_weight: 12.0 # of the augmented term
  budget_pu: 2.5e-5 # the mean violation that the actor may leave to the safety layer
  budget_without_safety_pu: 8.0e-6
  tolerance_pu: 1.0e-5 # the guard and the choice of champion take violations this close as equal

alsac_local:
  actor_hidden_units: [48, 48]
  penalty_weight: 12.0
  budget_pu: 6.0e-6
  budget_without_safety_pu: 6.0e-6
  tolerance_pu: 1.0e-4
  zone_hops: 0 # a local actor also sees the buses this many branches away

safety:
  enabled: true
  margin_pu: 2.0e-6
  margin_stds: 2.0 # with few meters, so many of the estimate's standard deviations as well

pretrain:
  updates: 4500
  learning_rate: 6.0e-3

gate: # for the alias `promoted`: validation days on the family of models, against its optimum
  max_gap_percent: 15.0
  max_violation_pu: 1.0e-3
  max_budget_use: 1.0 # of the budgets of moves and of time out of limits

finetune:
  days: 30
  updates_per_step: 2
  learning_rate: 2.0e-3
  calibrate: true # fit the model's lines to the measurements
  rollback_loss_percent: 1.0
  plant_only: # for alsac_online and sac_tuned, in place of the above
    days: 200
    updates_per_step: 1
    learning_rate: 3.0e-3
    penalties: [1.0, 3.0, 10.0] # sac_tuned tries each, in typical losses per 0.01 p.u.

paper: # for the methods of compare.paper, which learn on the plant alone
  days: 200
  hidden_units: [256, 256]
  batch_size: 256
  gamma: 0.995
  learning_rate: 5.0e-4
  multiplier_step: 1.0e-5
  components: 32
  input_spread: 0.25
  sac_initial_alpha: 1.0e-3
  ddpg_noise: 0.1
  local_feeders: [case118zh] # where alsac_paper has one actor a device

evaluate:
  checked_steps: 8 # of each method, solved again by pandapower

prices: # in any one currency, for the report and for advice. A change retrains nothing
  energy_per_mwh: null
  per_move: null # of a tap changer or bank
