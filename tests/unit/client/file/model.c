/* One file beside an array of bytes, under random calls. */
#include <unistd.h>

#include "tests/unit/support/files.h"

struct model {
    struct rng rng;
    struct sim *sim;
    struct opened file;
    struct sim_node *other;
    GArray *reserved; /* 1 for each byte that fallocate has set aside */
    GArray *bytes;
    uint64_t limit;
};

static struct span model_span(const struct model *model)
{
    return span_of(model->bytes->data, model->bytes->len);
}

static void pick_range(struct model *model, uint64_t *offset, uint64_t *size)
{
    *offset = rng_chance(&model->rng, 0.1) ? 0 : rng_below(&model->rng, model->limit);
    *size = 1 + rng_below(&model->rng, model->limit / RNG_PICK(&model->rng, 2, 10, 300));
}

static void grow(struct model *model, uint64_t size)
{
    g_array_set_size(model->bytes, MAX(model->bytes->len, size));
}

static void write_some(struct model *model, bool append)
{
    uint64_t offset, size;
    pick_range(model, &offset, &size);
    g_autoptr(GBytes) data = noise(rng_next(&model->rng), size);
    cr_assert_eq(rig_write(model->file, append ? CLIENT_APPEND : offset, span_of_bytes(data)), 0);
    offset = append ? model->bytes->len : offset;
    grow(model, offset + size);
    memcpy(model->bytes->data + offset, span_of_bytes(data).data, size);
}

static void read_some(struct model *model)
{
    uint64_t offset, size;
    pick_range(model, &offset, &size);
    g_autoptr(GBytes) data = NULL;
    cr_assert_eq(rig_read(model->file, offset, size, &data), 0);
    offset = MIN(offset, model->bytes->len);
    size = MIN(size, model->bytes->len - offset);
    cr_assert_eq(g_bytes_get_size(data), size);
    cr_assert(!size || memcmp(span_of_bytes(data).data, model->bytes->data + offset, size) == 0);
}

static void allocate_some(struct model *model)
{
    uint64_t offset, size;
    pick_range(model, &offset, &size);
    int mode = RNG_PICK(&model->rng, 0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE,
                        FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE,
                        FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE);
    cr_assert_eq(rig_fallocate(model->file, mode, offset, size), 0);
    g_array_set_size(model->reserved, MAX(model->reserved->len, offset + size));
    memset(model->reserved->data + offset, !(mode & FALLOC_FL_PUNCH_HOLE), size);
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        grow(model, offset + size);
    if (mode & ~FALLOC_FL_KEEP_SIZE && offset < model->bytes->len)
        memset(model->bytes->data + offset, 0, MIN(size, model->bytes->len - offset));
}

static uint64_t count_reserved(const struct model *model, uint64_t from, uint64_t to)
{
    uint64_t count = 0;
    for (uint64_t at = from; at < MIN(to, model->reserved->len); at++)
        count += model->reserved->data[at];
    return count;
}

/* What SEEK_DATA passes over is zeros. st_blocks counts the rest, and what is reserved. */
static void walk_holes(struct model *model)
{
    uint64_t data_bytes = count_reserved(model, 0, UINT64_MAX);
    for (int64_t at = 0; at < model->bytes->len;) {
        int64_t data = rig_seek(model->file, at, SEEK_DATA);
        cr_assert(data >= at || data == -ENXIO);
        int64_t zeros = at, hole_end = data < 0 ? model->bytes->len : data;
        while (zeros < hole_end && !model->bytes->data[zeros])
            zeros++;
        cr_assert_eq(zeros, hole_end);
        if (data < 0)
            break;
        at = rig_seek(model->file, data, SEEK_HOLE);
        cr_assert(at > data && at <= model->bytes->len);
        data_bytes += at - data - count_reserved(model, data, at);
    }
    uint64_t counted = rig_stat(model->file).st_blocks * 512;
    cr_assert(counted >= data_bytes && counted < data_bytes + 4 * KIB + 512);
}

static void take_step(struct model *model)
{
    uint64_t choice = rng_below(&model->rng, 100);
    if (choice < 45) {
        write_some(model, choice < 5);
    } else if (choice < 70) {
        read_some(model);
    } else if (choice < 76) {
        allocate_some(model);
    } else if (choice < 82) {
        guint size = choice < 78 ? 0 : rng_below(&model->rng, model->limit);
        if (size <= model->bytes->len)
            g_array_set_size(model->reserved, MIN(model->reserved->len, size));
        g_array_set_size(model->bytes, size);
        cr_assert_eq(rig_truncate(model->file, model->bytes->len), 0);
    } else if (choice < 86) {
        cr_assert_eq(rig_fsync(model->file), 0);
    } else if (choice < 92) {
        cr_assert_eq(rig_flush(model->file), 0);
        expect_content(model->other, "/file", model_span(model));
    } else if (choice < 95) {
        walk_holes(model);
    } else {
        sim_advance(model->sim, MILLISECONDS(RNG_PICK(&model->rng, 300, 1000, 1000, 8000)));
    }
    cr_assert_eq(rig_stat(model->file).st_size, model->bytes->len);
}

static void exercise(uint64_t seed, uint64_t limit, int steps)
{
    struct config settings = config_defaults();
    settings.client_cache_bytes = 2 * MIB;
    struct sim *sim = sim_start(&(struct sim_config){.seed = seed, .settings = &settings});
    g_autoptr(GArray) bytes = g_array_new(FALSE, TRUE, 1);
    g_autoptr(GArray) reserved = g_array_new(FALSE, TRUE, 1);
    struct model model = {
        .rng = {seed}, .sim = sim, .reserved = reserved, .bytes = bytes, .limit = limit};
    model.other = sim_mount(sim);
    model.file = rig_open(sim_mount(sim), "/file", O_RDWR);
    for (int step = 0; step < steps; step++)
        take_step(&model);
    cr_assert_eq(rig_close(model.file), 0);
    expect_content(model.other, "/file", model_span(&model));

    cr_assert_eq(sim_unlink(model.other, "/file"), 0);
    sim_advance(sim, SECONDS(50));
    const enum key_kind kinds[] = {KEY_SLICE, KEY_WRITING, KEY_PROVISIONAL, KEY_GARBAGE};
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        cr_assert_eq(count_keys(sim, kinds[i], 0), 0, "keys of kind %c are left", kinds[i]);
    cr_assert_eq(count_keys(sim, KEY_INODE, SUBKEY_EXTENT), 0);
    cr_assert_eq(count_keys(sim, KEY_INODE, SUBKEY_INLINE), 0);
    sim_destroy(sim);
}

Test(model, a_file_around_the_inline_limit)
{
    for (uint64_t seed = 1; seed <= 3; seed++)
        exercise(seed, 4 * KIB, 600);
}

Test(model, a_file_of_many_extents)
{
    for (uint64_t seed = 4; seed <= 6; seed++)
        exercise(seed, 300 * KIB, 600);
}

Test(model, a_file_larger_than_the_buffers)
{
    exercise(7, 3 * MIB, 200);
}

/* ---- Extremes ---- */

Test(extremes, the_last_byte_of_the_largest_file_can_be_written)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct opened file = rig_open(sim_mount(sim), "/vast", O_RDWR);
    cr_assert_eq(rig_write(file, FILE_BYTES_MAX - 1, span_of_text("ab")), -EFBIG);
    cr_assert_eq(rig_write(file, FILE_BYTES_MAX - 1, span_of_text("z")), 0);
    cr_assert_eq(rig_seek(file, 0, SEEK_DATA), FILE_BYTES_MAX - 1);
    cr_assert_eq(rig_seek(file, FILE_BYTES_MAX - 1, SEEK_HOLE), FILE_BYTES_MAX);
    cr_assert_eq(rig_stat(file).st_blocks, 1);

    g_autoptr(GBytes) tail = NULL;
    cr_assert_eq(rig_read(file, FILE_BYTES_MAX - 2, 100, &tail), 0);
    cr_assert(span_equal(span_of_bytes(tail), span_of("\0z", 2)));
    cr_assert_eq(rig_write(file, CLIENT_APPEND, span_of_text("!")), 0);
    cr_assert_eq(rig_flush(file), -EFBIG);

    cr_assert_eq(rig_fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, FILE_BYTES_MAX),
                 0);
    cr_assert_eq(rig_seek(file, 0, SEEK_DATA), -ENXIO);
    sim_destroy(sim);
}

enum { COMB_TEETH = 7000, COMB_START = 8192, COMB_BYTES = COMB_START + 2 * COMB_TEETH };

/* More extents than one operation may touch. */
static struct opened make_comb(struct sim *sim)
{
    struct opened file = rig_open(sim_mount(sim), "/comb", O_RDWR);
    for (uint64_t at = COMB_START + 1; at < COMB_BYTES; at += 2)
        cr_assert_eq(rig_write(file, at, span_of_text("|")), 0);
    cr_assert_eq(rig_flush(file), 0);
    cr_assert_eq(count_keys(sim, KEY_INODE, SUBKEY_EXTENT), COMB_TEETH);
    return file;
}

Test(extremes, what_a_long_truncation_cut_off_never_comes_back)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    struct opened file = make_comb(sim);
    cr_assert_eq(rig_truncate(file, 0), 0);
    cr_assert_gt(count_keys(sim, KEY_INODE, SUBKEY_EXTENT), 0, "one op should not do it all");
    sim_crash(sim_primary(sim, file.ino));

    cr_assert_eq(rig_truncate(file, COMB_BYTES), 0);
    g_autofree uint8_t *zeros = g_malloc0(COMB_BYTES);
    expect_content(file.mount, "/comb", span_of(zeros, COMB_BYTES));
    sim_destroy(sim);
}

Test(extremes, one_write_covers_thousands_of_extents)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 3});
    struct opened file = make_comb(sim);
    g_autoptr(GBytes) cover = noise(1, COMB_BYTES);
    cr_assert_eq(rig_write(file, 0, span_of_bytes(cover)), 0);
    cr_assert_eq(rig_fsync(file), 0);
    cr_assert_eq(count_keys(sim, KEY_INODE, SUBKEY_EXTENT), 1);
    expect_noise(sim_mount(sim), "/comb", 1, COMB_BYTES);
    sim_destroy(sim);
}

Test(extremes, one_punch_removes_thousands_of_extents)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    struct opened file = make_comb(sim);
    cr_assert_eq(rig_fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, COMB_BYTES - 1),
                 0);
    cr_assert_eq(rig_seek(file, 0, SEEK_DATA), COMB_BYTES - 1);
    sim_destroy(sim);
}
