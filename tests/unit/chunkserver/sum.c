/* The sums that chunkservers give. rig_sum() fails the test if one is wrong. */
#include "format/block.h"
#include "tests/unit/chunkserver/rig.h"

enum { LENGTH = 100000, STEP = 9000 };

static struct rig *rig_with_slice(uint64_t seed, const char *servers)
{
    struct rig *rig = rig_start(rig_create(seed));
    cr_assert_eq(rig_write(rig, &(struct rig_write){1, servers, LENGTH, STEP}), 0);
    return rig;
}

static void sum_any_ranges(struct rig *rig, const char *servers)
{
    struct rng *rng = world_rng(rig->world);
    cr_assert_eq(rig_sum(rig, 1, servers, 0, LENGTH), 0);
    for (int i = 0; i < 50; i++) {
        uint64_t offset = rng_below(rng, LENGTH);
        cr_assert_eq(rig_sum(rig, 1, servers, offset, rng_between(rng, 1, LENGTH - offset)), 0);
    }
}

Test(sum, any_range_is_right_also_after_a_replay)
{
    struct rig *rig = rig_with_slice(1, "0");
    sum_any_ranges(rig, "0");
    cr_assert_eq(rig_restart(rig, 0), 0);
    sum_any_ranges(rig, "0");
    cr_assert_eq(rig_sum(rig, 1, "0", 0, LENGTH + 1), -ENODATA);
    cr_assert_eq(rig_sum(rig, 2, "0", 0, 1), -ENODATA);
    rig_destroy(rig);
}

Test(sum, a_bad_block_that_must_be_read_is_left_to_another_copy)
{
    struct rig *rig = rig_with_slice(2, "01");
    rig_rot(rig, 0, 1, BLOCK_BYTES + 7);
    cr_assert_eq(rig_sum(rig, 1, "0", 1, LENGTH - 1), -EIO);
    cr_assert_eq(rig_sum(rig, 1, "01", 1, LENGTH - 1), 0);
    sum_any_ranges(rig, "01");
    rig_destroy(rig);
}

Test(sum, a_copy_that_was_made_later_has_the_same)
{
    struct rig *rig = rig_with_slice(3, "0");
    cr_assert_eq(rig_copy(rig, 1, 1, "0", LENGTH, 1), 0);
    sum_any_ranges(rig, "1");
    rig_destroy(rig);
}
