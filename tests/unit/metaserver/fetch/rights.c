/* Modes, groups and ACLs, as the server's walk and the client's own decide them. */
#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <unistd.h>

#include "tests/unit/metaserver/fetch/stories.h"

enum { ALICE = 1000, STAFF = 50, OTHER = 9 };

/* In octal digits, for reading and searching alike: 5 grants and 0 denies. */
struct rights {
    bool allowed;
    uint32_t uid, gid, mode; /* with an ACL, the group's digit is the mask */
    uint16_t named_tag;      /* 0 for no ACL */
    uint32_t named_id;
    uint16_t named, owning_group;
};

static const struct rights cases[] = {
    {true, ALICE, OTHER, 0500},
    {false, ALICE, STAFF, 0055},
    {true, OTHER, ALICE, 0050},
    {true, OTHER, STAFF, 0050},
    {false, OTHER, STAFF, 0505},
    {true, OTHER, OTHER, 0005},
    {false, OTHER, OTHER, 0772},
    {true, OTHER, OTHER, 0750, ACL_USER, ALICE, 5, 0},
    {false, OTHER, STAFF, 0755, ACL_USER, ALICE, 0, 5},
    {false, OTHER, OTHER, 0725, ACL_USER, ALICE, 7, 0},
    {false, OTHER, STAFF, 0755, ACL_USER, OTHER, 5, 0},
    {true, OTHER, OTHER, 0755, ACL_USER, OTHER, 0, 0},
    {true, OTHER, ALICE, 0750, ACL_GROUP, STAFF, 5, 0},
    {true, OTHER, ALICE, 0750, ACL_GROUP, STAFF, 0, 5},
    {false, OTHER, OTHER, 0755, ACL_GROUP, STAFF, 0, 5},
    {false, OTHER, OTHER, 0720, ACL_GROUP, STAFF, 7, 0},
    {true, ALICE, OTHER, 0550, ACL_USER, ALICE, 0, 0},
    {true, OTHER, OTHER, 0705, ACL_USER, ALICE, 0, 0}, /* as on Linux, with an empty mask */
};

struct setting {
    uint64_t ino;
    const struct rights *rights;
};

static int set_rights(struct client *client, void *argument)
{
    const struct setting *setting = argument;
    const struct rights *rights = setting->rights;
    struct span name = span_of_text("system.posix_acl_access");
    client_removexattr(client, setting->ino, name);
    struct client_setattr change = {
        true, true, true, .mode = rights->mode, .uid = rights->uid, .gid = rights->gid};
    int error = client_setattr(client, setting->ino, &change, NULL);
    if (error || !rights->named_tag)
        return error;

    struct posix_acl_xattr_entry named = {htole16(rights->named_tag), htole16(rights->named),
                                          htole32(rights->named_id)};
    struct posix_acl_xattr_entry group = {htole16(ACL_GROUP_OBJ), htole16(rights->owning_group)};
    bool user = rights->named_tag == ACL_USER;
    const struct {
        struct posix_acl_xattr_header header;
        struct posix_acl_xattr_entry entries[5];
    } acl = {{htole32(POSIX_ACL_XATTR_VERSION)},
             {{htole16(ACL_USER_OBJ), htole16(rights->mode >> 6)},
              user ? named : group,
              user ? group : named,
              {htole16(ACL_MASK), htole16(rights->mode >> 3 & 7)},
              {htole16(ACL_OTHER), htole16(rights->mode & 7)}}};
    return client_setxattr(client, setting->ino, name, span_of(&acl, sizeof acl), 0);
}

static void set(struct sim_node *mount, const char *path, const struct rights *rights)
{
    cr_assert_eq(sim_call(mount, set_rights, &(struct setting){sim_ino(mount, path), rights}), 0);
}

Test(rights, each_ancestor_and_the_file_are_checked)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *writer = cold_mount(sim), *reader = cold_mount(sim);
    put(writer, "/a/b/f", "text");
    const char *paths[] = {"/", "/a", "/a/b", "/a/b/f"};
    for (size_t p = 0; p < G_N_ELEMENTS(paths); p++) {
        for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
            set(writer, paths[p], &cases[i]);
            const char *expected = cases[i].allowed ? "text" : "<EACCES>";
            cr_expect_str_eq(fetch(reader, "/a/b/f"), expected, "case %zu on %s", i, paths[p]);
            cr_expect_str_eq(fetch(writer, "/a/b/f"), expected, "case %zu on %s", i, paths[p]);
            cr_expect_str_eq(fetch_as(reader, &(struct client_credentials){0}, "/a/b/f", 4),
                             "text");
            sim_advance(sim, SECONDS(i % 3)); /* so that some are leased, and some contended */
        }
        set(writer, paths[p], &(struct rights){.mode = 0755});
    }

    set(writer, "/a", &(struct rights){.mode = 0711});
    cr_assert_str_eq(fetch(reader, "/a/b/f"), "text");
    set(writer, "/a", &(struct rights){.mode = 0744});
    cr_assert_str_eq(fetch(reader, "/a/missing"), "<EACCES>");
    cr_assert_str_eq(fetch(reader, "/a/../missing"), "<EACCES>");
    sim_destroy(sim);
}

static int check_masks(struct client *client, void *argument)
{
    uint64_t ino = *(uint64_t *)argument;
    const struct client_credentials root = {0};
    cr_expect_eq(client_access(client, &alice, ino, F_OK), 0);
    cr_expect_eq(client_access(client, &alice, ino, W_OK), 0);
    cr_expect_eq(client_access(client, &alice, ino, R_OK), 0);
    cr_expect_eq(client_access(client, &alice, ino, R_OK | W_OK), -EACCES);
    cr_expect_eq(client_access(client, &root, ino, R_OK | W_OK), 0);
    cr_expect_eq(client_access(client, &root, ino, X_OK), -EACCES);
    cr_expect_eq(client_access(client, &root, ino, 8), -EINVAL);
    return 0;
}

Test(rights, one_entry_must_grant_all_that_is_asked)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    struct sim_node *mount = sim_mount(sim);
    put(mount, "/f", "");
    set(mount, "/f", &(struct rights){true, OTHER, ALICE, 0660, ACL_GROUP, STAFF, 4, 2});
    uint64_t ino = sim_ino(mount, "/f");
    cr_assert_eq(sim_call(sim_mount(sim), check_masks, &ino), 0);
    sim_destroy(sim);
}
