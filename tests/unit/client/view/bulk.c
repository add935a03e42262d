/* Transactions that make many files: what they send, and what they leave. */
#include "client/live/gather.h"
#include "client/trees/trees.h"
#include "client/view/transaction.h"
#include "format/acl.h"
#include "format/chunk.h"
#include "tests/unit/support/files.h"
#include "tests/unit/support/story.h"

TestSuite(bulk, .fini = story_end);

static struct client *view;

static void begin(uint64_t client_cache_bytes)
{
    static struct config settings;
    settings = config_defaults();
    settings.client_cache_bytes = client_cache_bytes ?: settings.client_cache_bytes;
    story_begin((struct sim_config){.seed = 1, .settings = &settings});
    cr_assert_eq(sim_write(the_mount, "/old", span_of_text("old"), 0), 0);
    sim_advance(sim, SECONDS(60)); /* a new server frees nothing */
    view = transaction_begin(the_mount->client, true);
}

struct archive {
    unsigned directories, files; /* in each */
    size_t odd_bytes;            /* of every second file; the others have 100 */
    size_t most_items;
};

static GBytes *content_of(const struct archive *archive, unsigned file)
{
    return noise(file, file % 2 ? archive->odd_bytes : 100);
}

static int stamp(const char *path, uint32_t mode)
{
    struct stat found;
    struct client_setattr change = {
        .set_mode = true, .mode = mode, .set_mtime = true, .mtime = {7}};
    return path_stat(view, path, &found) ?: client_setattr(view, found.st_ino, &change, NULL);
}

static int unpack(struct client *unused, void *argument)
{
    struct archive *archive = argument;
    int error = path_make(view, "/top", S_IFDIR | 0755);
    for (unsigned d = 0; d < archive->directories && !error; d++) {
        g_autofree char *directory = g_strdup_printf("/top/%u", d);
        error = path_make(view, directory, S_IFDIR | 0700);
        for (unsigned f = 0; f < archive->files && !error; f++) {
            g_autofree char *path = g_strdup_printf("%s/%u", directory, f);
            g_autoptr(GBytes) bytes = content_of(archive, f);
            error = path_write(view, path, span_of_bytes(bytes), 0) ?: stamp(path, 0604);
            archive->most_items = MAX(archive->most_items, transaction_of(view)->items);
        }
        error = error ?: stamp(directory, 0);
    }
    return error;
}

static int commit(struct client *unused, void *also_unused)
{
    int error = transaction_commit(view);
    view_release(view);
    return error;
}

static int abandon(struct client *unused, void *also_unused)
{
    view_release(view);
    return 0;
}

static void expect_unpacked(const struct archive *archive, unsigned every)
{
    struct sim_node *reader = sim_mount(sim);
    struct stat found;
    for (unsigned d = 0; d < archive->directories; d++) {
        g_autofree char *directory = g_strdup_printf("/top/%u", d);
        cr_assert_eq(sim_stat(reader, directory, &found), 0);
        cr_assert(found.st_mode == S_IFDIR && found.st_mtime == 7);
        for (unsigned f = 0; f < archive->files; f += every) {
            g_autofree char *path = g_strdup_printf("%s/%u", directory, f);
            g_autoptr(GBytes) bytes = content_of(archive, f);
            expect_content(reader, path, span_of_bytes(bytes));
            cr_assert_eq(sim_stat(reader, path, &found), 0);
            cr_assert(found.st_mode == (S_IFREG | 0604) && found.st_mtime == 7);
        }
    }
    cr_assert_str_eq(fsck_text(), "");
}

static void expect_all_freed(void)
{
    sim_advance(sim, SECONDS(120));
    cr_assert_eq(count_keys(sim, KEY_INODE, SUBKEY_RECORD), 2);
    cr_assert_eq(count_keys(sim, KEY_SLICE, 0), 0);
    cr_assert_str_eq(fsck_text(), "");
}

Test(bulk, a_directory_costs_a_few_requests_and_a_file_none)
{
    begin(0);
    const struct {
        const struct rpc_method *method;
        uint64_t count;
    } costs[] = {
        {&method_create, 5},      /* the directories */
        {&method_lot, 6},         /* which begin small */
        {&method_fill, 1 + 5},    /* to hide the top; and each directory's, which syncs it */
        {&method_allocate, 4},    /* one slice for a directory */
        {&method_chunk_write, 4}, /* and one write down its chain */
        {&method_transact, 1},    {&method_commit, 0}, {&method_setattr, 0},
        {&method_settle_file, 0}, {&method_seal, 0},   {&method_lookup, 0},
        {&method_getattr, 0},
    };
    uint64_t before[G_N_ELEMENTS(costs)];
    for (size_t i = 0; i < G_N_ELEMENTS(costs); i++)
        before[i] = sent(the_mount, costs[i].method);
    struct archive archive = {4, 40, 5000};
    cr_assert_eq(sim_call(the_mount, unpack, &archive), 0);
    cr_assert_eq(sim_call(the_mount, commit, NULL), 0);
    for (size_t i = 0; i < G_N_ELEMENTS(costs); i++) {
        uint64_t count = sent(the_mount, costs[i].method) - before[i];
        cr_expect_eq(count, costs[i].count, "%s: %d", costs[i].method->name, (int)count);
    }
    expect_unpacked(&archive, 1);
}

/* With so many servers, the commit's own syncs reach few of them. */
Test(bulk, one_that_has_committed_is_whole_after_a_power_cut)
{
    static struct config settings;
    settings = config_defaults();
    settings.sync_period_ns = SECONDS(10);
    story_begin(
        (struct sim_config){1, .metaservers = 30, .partitions = 128, .settings = &settings});
    view = transaction_begin(the_mount->client, true);
    struct archive archive = {20, 2, 5000};
    cr_assert_eq(sim_call(the_mount, unpack, &archive), 0);
    cr_assert_eq(sim_call(the_mount, commit, NULL), 0);
    make_forgetful(sim->metaservers);
    make_forgetful(sim->chunkservers);
    sim_cut_all_power(sim);
    sim_restart_servers(sim);
    sim_restart(the_mount);
    expect_unpacked(&archive, 1);
}

Test(bulk, memory_stays_bounded_and_a_new_name_needs_no_lookup)
{
    begin(4 * MIB);
    struct archive archive = {2, 2000, 1};
    cr_assert_eq(sim_call(the_mount, unpack, &archive), 0);
    cr_assert_leq(archive.most_items, 600);
    cr_assert_leq(sent(the_mount, &method_lookup), 100);
    cr_assert_eq(sim_call(the_mount, commit, NULL), 0);
    expect_unpacked(&archive, 37);
}

static int take_snapshot(struct client *client, void *unused)
{
    autofree_message(Pb__Snapshot) taken = NULL;
    return snapshot_take(client, ROOT_INO, span_of_text("meanwhile"), false, &taken);
}

static int count_below_root(struct client *client, void *files)
{
    autofree_message(Pb__Totals) totals = NULL;
    Pb__InodeId root = PB__INODE_ID__INIT;
    root.ino = ROOT_INO;
    int error = trees_call(client, &method_totals, id_partition(ROOT_INO), &root, &totals);
    return error ?: (int)(totals->files + totals->directories);
}

Test(bulk, fsck_snapshots_and_totals_leave_a_hidden_tree_out)
{
    begin(0);
    struct archive archive = {3, 5, 5000};
    cr_assert_eq(sim_call(the_mount, unpack, &archive), 0);
    sim_advance(sim, SECONDS(60));
    cr_assert_eq(count_keys(sim, KEY_INODE, SUBKEY_RECORD), 2 + 4 + 15);
    cr_assert_eq(sim_call(the_mount, take_snapshot, NULL), 0);
    cr_assert_str_eq(fsck_text(), "");
    cr_assert_eq(sim_call(the_mount, count_below_root, NULL), 1);
    cr_assert_eq(sim_call(the_mount, commit, NULL), 0);
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(sim_call(the_mount, count_below_root, NULL), 1 + 4 + 15);
    expect_unpacked(&archive, 1);
}

Test(bulk, what_an_abandoned_one_has_sent_is_freed)
{
    begin(64 * KIB); /* so that the directories have their modes of 0 */
    cr_assert_eq(sim_call(the_mount, unpack, &(struct archive){3, 20, 5000}), 0);
    cr_assert_gt(count_keys(sim, KEY_SLICE, 0), 0);
    cr_assert_eq(sim_call(the_mount, abandon, NULL), 0);
    expect_all_freed();
}

Test(bulk, one_whose_tree_is_being_freed_cannot_commit)
{
    begin(0);
    cr_assert_eq(sim_call(the_mount, unpack, &(struct archive){3, 20, 5000}), 0);
    sim_advance(sim, SECONDS(2));
    machine_freeze(the_mount->machine);
    drop_messages(&method_remove, false);
    sim_advance(sim, SECONDS(120));
    machine_thaw(the_mount->machine);
    cr_assert_eq(sim_call(the_mount, commit, NULL), -EAGAIN);
    drop_messages(NULL, false);
    expect_all_freed();
}

static void set_copies_of(const char *path, uint32_t copies)
{
    struct opened file = rig_open(the_mount, path, O_RDONLY);
    rig_set_copies(file, copies, false);
    cr_assert_eq(rig_close(file), 0);
    sim_advance(sim, SECONDS(15));
}

Test(bulk, files_in_one_slice_have_the_most_copies_that_any_of_them_asks_for)
{
    begin(0);
    struct archive archive = {1, 6, 5000};
    cr_assert_eq(sim_call(the_mount, unpack, &archive), 0);
    cr_assert_eq(sim_call(the_mount, commit, NULL), 0);
    cr_assert_eq(take_census(sim).slices, 1);
    set_copies_of("/top/0/1", 2);
    set_copies_of("/top/0/3", 1);
    cr_assert_eq(take_census(sim).fewest_copies, 3);
    set_copies_of("/top/0/5", 1);
    cr_assert_eq(take_census(sim).most_copies, 2);
    set_copies_of("/top/0/5", 3);
    cr_assert_eq(sim_call(the_mount, take_snapshot, NULL), 0);
    set_copies_of("/top/0/5", 1);
    cr_assert_eq(take_census(sim).fewest_copies, 3);
    expect_unpacked(&archive, 1);
}

static int review(struct client *unused, void *list)
{
    return transaction_review(view, ROOT_INO, list);
}

static int move_old_file_in(struct client *unused, void *also_unused)
{
    struct stat directory;
    return path_stat(view, "/top/0", &directory)
               ?: client_rename(view, ROOT_INO, span_of_text("old"), directory.st_ino,
                                span_of_text("moved"), 0)
               ?: path_make(view, "/top/1/filler", S_IFDIR | 0755);
}

static int fill_filler(struct client *unused, void *also_unused)
{
    int error = 0;
    for (unsigned f = 0; f < 50 && !error; f++) {
        g_autofree char *path = g_strdup_printf("/top/1/filler/%u", f);
        error = path_make(view, path, S_IFREG | 0644);
    }
    return error;
}

Test(bulk, a_review_gives_whole_paths_through_names_that_were_forgotten)
{
    begin(64 * KIB);
    cr_assert_eq(sim_call(the_mount, unpack, &(struct archive){2, 1}), 0);
    cr_assert_eq(sim_call(the_mount, move_old_file_in, NULL), 0);
    cr_assert_eq(sim_call(the_mount, fill_filler, NULL), 0);
    g_autoptr(GBytes) list = NULL;
    cr_assert_eq(sim_call(the_mount, review, &list), 0);
    g_autofree char *text = g_strndup(g_bytes_get_data(list, NULL), g_bytes_get_size(list));
    cr_expect(strstr(text, "moved    old -> top/0/moved\n"), "%s", text);
    cr_expect(strstr(text, "added    top/ (not all that is in it is listed)\n"), "%s", text);
    cr_assert_eq(sim_call(the_mount, abandon, NULL), 0);
}

static int limit_files(struct client *client, void *unused)
{
    Pb__Account account = PB__ACCOUNT__INIT;
    account.id = ROOT_INO;
    account.files_limit = 2 + 2 + 1000;
    Pb__SetQuotaRequest request = PB__SET_QUOTA_REQUEST__INIT;
    request.account = &account;
    request.set_files = true;
    return trees_call(client, &method_set_quota, CATALOG_PARTITION, &request, NULL);
}

Test(bulk, a_quota_refuses_the_very_file_that_exceeds_it)
{
    begin(0);
    cr_assert_eq(sim_call(the_mount, limit_files, NULL), 0);
    sim_advance(sim, SECONDS(5));
    struct archive archive = {1, 1001, 1};
    cr_assert_eq(sim_call(the_mount, unpack, &archive), -EDQUOT);
    cr_assert_leq(sent(the_mount, &method_create), 500);
    cr_assert_eq(sim_call(the_mount, commit, NULL), 0);
    cr_assert_eq(sim_stat(the_mount, "/top/0/999", NULL), 0);
    cr_assert_eq(sim_stat(the_mount, "/top/0/1000", NULL), -ENOENT);
}

struct queue {
    struct gatherer *gatherer;
    unsigned next;
    unsigned left_over; /* for calls of their own */
};

static void put_next(void *argument)
{
    struct queue *queue = argument;
    unsigned number = queue->next++;
    g_autofree char *name = number == 7 ? g_strdup("old") : g_strdup_printf("%u", number);
    g_autoptr(GBytes) bytes = noise(number, 5000);
    int error = gatherer_put(queue->gatherer, the_mount->client, &(struct client_user){5, 6, 022},
                             ROOT_INO, span_of_text(name), 0666, span_of_bytes(bytes));
    queue->left_over += error == -EOPNOTSUPP;
    cr_expect(error == -EOPNOTSUPP || error == (number == 7 ? -EEXIST : 0), "%d", error);
}

static int put_many(struct client *client, void *unused)
{
    struct queue queue = {gatherer_create()};
    session_run_fibers(client, 300, put_next, &queue);
    gatherer_destroy(queue.gatherer);
    return (int)queue.left_over;
}

Test(bulk, the_files_of_a_queue_share_requests_and_fail_alone)
{
    begin(0);
    cr_assert_eq(sim_stat(the_mount, "/299", NULL), -ENOENT); /* which is cached */
    cr_assert_eq(sim_call(the_mount, put_many, NULL), 0);
    cr_assert_eq(sent(the_mount, &method_fill), 2);
    cr_assert_eq(sent(the_mount, &method_allocate), 2);
    cr_assert_str_eq(sim_read_text(the_mount, "/old"), "old");
    expect_noise(the_mount, "/8", 8, 5000);
    struct stat found;
    cr_assert_eq(sim_stat(the_mount, "/299", &found), 0);
    cr_assert(found.st_mode == (S_IFREG | 0644) && found.st_uid == 5 && found.st_gid == 6);
    cr_assert_str_eq(fsck_text(), "");
}

static int hand_down_a_large_acl(struct client *client, void *unused)
{
    enum { ENTRIES = 6000, OWNER = 1, USER = 2, GROUP = 4, MASK = 16, OTHERS = 32, ALL = 7 << 16 };
    g_autofree uint32_t *words = g_new(uint32_t, 1 + 2 * ENTRIES);
    const uint32_t last[] = {OTHERS, MASK, GROUP};
    words[0] = GUINT32_TO_LE(2);
    for (uint32_t i = 0, left = ENTRIES - 1; i < ENTRIES; i++, left--) {
        uint32_t tag = left < G_N_ELEMENTS(last) ? last[left] : i ? USER : OWNER;
        words[1 + 2 * i] = GUINT32_TO_LE(tag | ALL);
        words[2 + 2 * i] = GUINT32_TO_LE(tag == USER ? i : UINT32_MAX);
    }
    Pb__SetXattrRequest request = PB__SET_XATTR_REQUEST__INIT;
    request.ino = ROOT_INO;
    request.name = field_of_span(span_of_text(ACL_DEFAULT_NAME));
    request.value = field_of_span(span_of(words, (1 + 2 * ENTRIES) * sizeof *words));
    return client_change_xattr(client, &request);
}

Test(bulk, the_files_of_a_queue_go_by_themselves_if_their_acls_outgrow_a_request)
{
    begin(0);
    cr_assert_eq(sim_call(the_mount, hand_down_a_large_acl, NULL), 0);
    cr_assert_gt(sim_call(the_mount, put_many, NULL), 0);
    cr_assert_str_eq(fsck_text(), "");
}

/* ---- Requests that no transaction would make ---- */

static int fill_root(struct client *client, Pb__Lot *lot, uint64_t ino, uint32_t mode,
                     const char *name)
{
    Pb__Inode inode = PB__INODE__INIT;
    inode.ino = ino;
    inode.mode = mode;
    inode.name = field_of_span(span_of_text(name));
    struct fill_file file = {PB__NEW_FILE__INIT};
    file.body.inode = &inode;
    file.body.lot = lot;
    Pb__FillRequest request = PB__FILL_REQUEST__INIT;
    request.directory = ROOT_INO;
    return fill_send(client, request, 0, &file, 1, NULL);
}

static int misfill(struct client *client, void *unused)
{
    Pb__LotRequest request = PB__LOT_REQUEST__INIT;
    request.count = 2;
    autofree_message(Pb__Lot) lot = NULL;
    cr_assert_eq(trees_call(client, &method_lot, id_partition(ROOT_INO), &request, &lot), 0);
    Pb__Lot wider = *lot;
    wider.count++;
    uint64_t first = lot->first, second = first + id_make(0, 1), third = first + id_make(0, 2);
    cr_expect_eq(fill_root(client, lot, first, S_IFREG, "good"), 0);
    cr_expect_eq(fill_root(client, lot, first, S_IFREG, "twice"), -EINVAL);
    cr_expect_eq(fill_root(client, lot, third, S_IFREG, "beyond"), -EINVAL);
    cr_expect_eq(fill_root(client, &wider, third, S_IFREG, "forged"), -EINVAL);
    cr_expect_eq(fill_root(client, NULL, second, S_IFREG, "unsealed"), -EINVAL);
    cr_expect_eq(fill_root(client, lot, second, S_IFDIR, "directory"), -EINVAL);
    cr_expect_eq(fill_root(client, lot, second, S_IFLNK, "no-target"), -ENOENT);
    cr_expect_eq(fill_root(client, lot, second, S_IFREG, "a/b"), -EINVAL);
    cr_expect_eq(fill_root(client, lot, second, S_IFREG, "old"), -EEXIST);
    Pb__FillRequest hide = PB__FILL_REQUEST__INIT;
    hide.directory = ROOT_INO;
    hide.hide = true;
    cr_expect_eq(fill_send(client, hide, 0, NULL, 0, NULL), -EINVAL);
    return 0;
}

Test(bulk, a_fill_takes_only_numbers_that_were_given_and_files_that_create_would)
{
    begin(0);
    cr_assert_eq(sim_call(the_mount, misfill, NULL), 0);
    cr_assert_str_eq(fsck_text(), "");
}

static int name_top_below_itself(struct client *client, void *unused)
{
    struct stat top, below;
    int error = path_stat(view, "/top", &top) ?: path_stat(view, "/top/0", &below);
    if (error)
        return error;
    Pb__Entry none = PB__ENTRY__INIT, entry = PB__ENTRY__INIT;
    entry.ino = top.st_ino;
    entry.type = S_IFDIR;
    Pb__SetEntryStep name = PB__SET_ENTRY_STEP__INIT, *names = &name;
    name.directory = below.st_ino;
    name.name = field_of_span(span_of_text("loop"));
    name.old_entry = &none;
    name.new_entry = &entry;
    Pb__TransactRequest request = PB__TRANSACT_REQUEST__INIT;
    request.names = &names;
    request.drafts = &entry.ino;
    request.n_names = request.n_drafts = 1;
    request.cuts = map_count_cuts(router_map(client->router));
    return session_call(client, &(struct session_request){&method_transact, below.st_ino, &request},
                        NULL);
}

Test(bulk, a_hidden_tree_cannot_be_named_below_itself)
{
    begin(0);
    cr_assert_eq(sim_call(the_mount, unpack, &(struct archive){1, 1}), 0);
    cr_assert_eq(sim_call(the_mount, name_top_below_itself, NULL), -ERR_MISMATCH);
    cr_assert_eq(sim_call(the_mount, abandon, NULL), 0);
    expect_all_freed();
}
