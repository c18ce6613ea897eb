import numpy as np
import pyarrow as pa

from voltvar.files import parquet


def test_the_demand_that_each_method_repeats_is_stored_once_on_a_large_feeder(tmp_path):
    demand = np.random.default_rng(0).random((20 * 96, 533))
    parquet.write_table(tmp_path / "steps", pa.table({"p_mw": parquet.list_column(np.tile(demand, (4, 1)))}), {})
    assert (tmp_path / "steps").stat().st_size < 1.2 * demand.nbytes
