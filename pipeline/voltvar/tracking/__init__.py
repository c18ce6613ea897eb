"""MLflow runs, the registry and promotion. No other package imports MLflow."""

from voltvar.runtime.process import silence_libraries

silence_libraries()  # MLflow reads its telemetry switch as it is imported
