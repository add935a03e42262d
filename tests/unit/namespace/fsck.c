/* Damage done behind the namespace's back, which fsck must name. */
#include "metaserver/namespace/inode.h"
#include "tests/unit/namespace/story.h"

static void set_up(void)
{
    story_begin((struct sim_config){.seed = 1});
    cr_assert_eq(sim_mkdir(mount, "/a"), 0);
    cr_assert_eq(sim_mkdir(mount, "/a/b"), 0);
    cr_assert_eq(sim_create_file(mount, "/a/odd\nname"), 0);
    cr_assert_str_eq(fsck_text(), "");
}

TestSuite(fsck, .init = set_up, .fini = story_end);

struct damage {
    struct metaserver *server;
    op_handler *handler;
    uint64_t ino;
};

static void run_damage(void *argument)
{
    struct damage *damage = argument;
    cr_assert_eq(op_run(damage->server, id_partition(damage->ino), damage->handler, &damage->ino),
                 0);
}

static void assert_found(const char *path, op_handler *handler, const char *expected)
{
    uint64_t ino = sim_ino(mount, path);
    struct sim_node *primary = sim_primary(sim, ino);
    struct damage damage = {primary->metaserver, handler, ino};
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

Test(fsck, names_a_wrong_link_count_by_its_path)
{
    assert_found("/a/odd\nname", add_a_link, "/a/odd\\x0aname has a link count of 2 instead of 1");
}

static int drop_record(struct op *op, const void *ino)
{
    struct key key = key_record(KEY_INODE, *(const uint64_t *)ino);
    op_delete(op, &key);
    return 0;
}

Test(fsck, finds_an_entry_without_its_inode)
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

Test(fsck, finds_a_cycle)
{
    assert_found("/a/b", become_own_parent, "lies below itself");
}
