import numpy as np

from motac_jax.support.padding import Room


def test_room_to_spare_serves_data_sets_of_differing_sizes_with_few_shapes():
    needs = np.random.default_rng(0).integers(1000, 2000, 100).tolist()

    def shapes(room):
        sizes = [room.size("events", needed) for needed in needs]
        assert all(needed <= size <= 4 * needed for needed, size in zip(needs, sizes, strict=True))
        return np.count_nonzero(np.diff(sizes))

    assert shapes(Room(spare=1.5)) <= 2 < shapes(Room())
