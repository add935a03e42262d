#include "format/namespace.h"
#include "tests/unit/support/mounts.h"

enum { FILES = 600 };

static uint64_t questions(struct sim_node *mount)
{
    return sent(mount, &method_lookup) + sent(mount, &method_getattr) + sent(mount, &method_list);
}

static const char *path_of(int number)
{
    static char path[32];
    g_snprintf(path, sizeof path, "/d/%d", number);
    return path;
}

/* Each file holds its own path. */
static struct sim_node *fill(struct sim *sim)
{
    struct sim_node *writer = settled_mount(sim);
    cr_assert_eq(sim_mkdir(writer, "/d"), 0);
    for (int i = 0; i < FILES; i++)
        cr_assert_eq(sim_write(writer, path_of(i), span_of_text(path_of(i)), 0), 0);
    return writer;
}

Test(prefetch, a_walk_by_name_takes_few_requests_and_stays_fresh)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *writer = fill(sim), *reader = settled_mount(sim);

    for (int i = 0; i < FILES; i++)
        cr_assert_eq(sim_stat(reader, path_of(i), NULL), 0);
    cr_assert_lt(questions(reader), 20);
    for (int i = 0; i < FILES - 2; i++)
        cr_assert_str_eq(sim_read_text(reader, path_of(i)), path_of(i));
    cr_assert_lt(questions(reader), 50);

    cr_assert_eq(sim_write(writer, path_of(FILES - 2), span_of_text("a newer text"), 0), 0);
    cr_assert_eq(sim_unlink(writer, path_of(FILES - 1)), 0);
    cr_assert_str_eq(sim_read_text(reader, path_of(FILES - 2)), "a newer text");
    cr_assert_eq(sim_stat(reader, path_of(FILES - 1), NULL), -ENOENT);
    sim_destroy(sim);
}

Test(prefetch, a_stray_lookup_fetches_nothing_more)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    fill(sim);
    struct sim_node *reader = settled_mount(sim);
    for (int i = 0; i < 10; i++) {
        cr_assert_eq(sim_stat(reader, path_of(i), NULL), 0);
        sim_advance(sim, SECONDS(11));
    }
    cr_assert_eq(sent(reader, &method_list), 0);
    sim_destroy(sim);
}
