import datetime as dt

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orbfuse_ccsds import Epoch, Epochs

years = st.dates() | st.dates(dt.date(1950, 1, 1), dt.date(2099, 12, 31))
times_ns = st.integers(0, 86_401 * 10**9 - 1) | st.integers(0, 86_400_999).map(
    lambda ms: ms * 10**6
)


@given(st.lists(st.tuples(years, times_ns), max_size=4))
def test_columns_are_written_and_read_like_single_epochs(moments):
    epochs = [Epoch.from_date(day.year, day.month, day.day, ns) for day, ns in moments]
    texts = Epochs.of(epochs).texts()

    assert texts == [str(epoch) for epoch in epochs]
    assert list(Epochs.of(texts)) == epochs


@pytest.mark.parametrize(
    "text", ["2023-02-29T00:00:00", "2024-01-01T24:00:00", "2024-01-01T12:00:60"]
)
def test_a_column_refuses_a_time_that_does_not_exist(text):
    with pytest.raises(ValueError):
        Epochs.of([text])
