/* Damage done behind the namespace's back, which fsck must name. */
#include "client/trees/trees.h"
#include "format/trees.h"
#include "metaserver/data/slices.h"
#include "metaserver/partition/inode.h"
#include "tests/unit/support/story.h"

static void set_up(void)
{
    story_begin((struct sim_config){.seed = 1});
    cr_assert_eq(sim_mkdir(the_mount, "/a"), 0);
    cr_assert_eq(sim_mkdir(the_mount, "/a/b"), 0);
    cr_assert_eq(sim_create_file(the_mount, "/a/odd\nname"), 0);
    cr_assert_str_eq(fsck_text(), "");
}

TestSuite(fsck_namespace, .init = set_up, .fini = story_end);

struct damage {
    struct engine *engine;
    op_handler *handler;
    uint64_t ino;
};

static void run_damage(void *argument)
{
    struct damage *damage = argument;
    cr_assert_eq(op_run(damage->engine, id_partition(damage->ino), damage->handler, &damage->ino),
                 0);
}

static void assert_found(const char *path, op_handler *handler, const char *expected)
{
    uint64_t ino = sim_ino(the_mount, path);
    struct sim_node *primary = sim_primary(sim, ino);
    struct damage damage = {primary->metaserver->engine, handler, ino};
    cr_assert(machine_call(primary->machine, run_damage, &damage, SECONDS(10)));
    const char *found = fsck_text();
    cr_assert(strstr(found, expected), "fsck said: %s", found);
}

static int add_a_link(struct op *op, const void *ino)
{
    Pb__Inode *inode;
    int error = inode_load(op, *(const uint64_t *)ino, &inode);
    if (!error) {
        inode->nlink++;
        inode_save(op, inode);
    }
    return error;
}

Test(fsck_namespace, names_a_wrong_link_count_by_its_path)
{
    assert_found("/a/odd\nname", add_a_link, "/a/odd\\x0aname has a link count of 2 instead of 1");
}

static int drop_record(struct op *op, const void *ino)
{
    struct key key = key_record(KEY_INODE, *(const uint64_t *)ino);
    op_delete(op, &key);
    return 0;
}

Test(fsck_namespace, finds_an_entry_without_its_inode)
{
    assert_found("/a/b", drop_record, "/a has an entry \"b\" that inode");
}

static int become_own_parent(struct op *op, const void *ino)
{
    Pb__Inode *inode;
    int error = inode_load(op, *(const uint64_t *)ino, &inode);
    if (!error) {
        inode->parent = inode->ino;
        inode_save(op, inode);
    }
    return error;
}

Test(fsck_namespace, finds_a_cycle)
{
    assert_found("/a/b", become_own_parent, "lies below itself");
}

static int grow_uncounted(struct op *op, const void *ino)
{
    Pb__Inode *inode;
    int error = inode_load(op, *(const uint64_t *)ino, &inode);
    if (!error) {
        inode->size = 77;
        inode->uid = 5;
        inode->expires_sec = 99;
        inode_stage(op, inode);
    }
    return error;
}

Test(fsck_namespace, finds_wrong_totals_usage_and_expiry)
{
    assert_found("/a/odd\nname", grow_uncounted, "/a has totals of 0 bytes instead of 77");
    cr_assert(strstr(fsck_text(), "the usage of user 5"));
    cr_assert(strstr(fsck_text(), "expires at 99, but is to be removed at 0"));
}

static int become_a_tree_alone(struct op *op, const void *ino)
{
    Pb__Inode *inode;
    int error = inode_load(op, *(const uint64_t *)ino, &inode);
    if (!error) {
        inode->trees = &inode->ino;
        inode->n_trees = 1;
        inode->tree = inode->ino;
        inode_save(op, inode);
    }
    return error;
}

Test(fsck_namespace, finds_what_is_missing_from_a_tree)
{
    assert_found("/a", become_a_tree_alone, "/a holds something that is not in its tree");
}

static int leave_traces(struct op *op, const void *ino)
{
    Pb__Snapshot snapshot = PB__SNAPSHOT__INIT;
    snapshot.generation = 9;
    struct key key = key_record(KEY_SNAPSHOT, snapshot.generation);
    op_put_message(op, &key, &snapshot);

    key = key_record(KEY_PREIMAGE, *(const uint64_t *)ino);
    key.bytes[key.size - 1] = 3;
    op_put_message(op, &key, &(Pb__Preimage)PB__PREIMAGE__INIT);

    Pb__Slice *borrowed = slice_new(op, id_make(op->partition ^ 1, 1));
    borrowed->ticket = id_make(op->partition, 1);
    slice_hold(op, borrowed, *(const uint64_t *)ino, (struct extent){.size = 1});
    slice_save(op, borrowed);
    return 0;
}

Test(fsck_namespace, finds_stray_snapshots_preimages_and_loans)
{
    assert_found("/a/odd\nname", leave_traces, "snapshot 9 is kept, but is not in the catalog");
    cr_assert(strstr(fsck_text(), "keeps 1 old records that no snapshot reads"));
    cr_assert(strstr(fsck_text(), "whose record does not know of that"));
}

static int take_snapshot(struct client *client, void *name)
{
    return snapshot_take(client, ROOT_INO, span_of_text(name), false, NULL);
}

static int miscount_entries(struct op *op, uint64_t ino, int by)
{
    Pb__Inode *inode;
    int error = inode_load(op, ino, &inode);
    if (!error) {
        inode->entry_count += by;
        inode_save(op, inode);
    }
    return error;
}

static int count_one_more(struct op *op, const void *ino)
{
    return miscount_entries(op, *(const uint64_t *)ino, 1);
}

static int count_one_less(struct op *op, const void *ino)
{
    return miscount_entries(op, *(const uint64_t *)ino, -1);
}

Test(fsck_namespace, reads_every_snapshot_through)
{
    cr_assert_eq(sim_call(the_mount, take_snapshot, "first"), 0);
    assert_found("/a/b", count_one_more, "/a/b ");
    cr_assert_eq(sim_call(the_mount, take_snapshot, "middle"), 0);
    assert_found("/a/b", count_one_less, "in the snapshot middle");
    cr_assert_eq(sim_call(the_mount, take_snapshot, "last"), 0);
    cr_assert_str_eq(fsck_text(), "/a/b has the wrong entries or extents in the snapshot middle");
}
