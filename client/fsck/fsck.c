#include <inttypes.h>

#include "base/log.h"
#include "client/fsck/pass.h"
#include "client/session/session.h"
#include "format/ids.h"
#include "format/namespace.h"

/* A finding stands once it has been made so often in a row: with its inode unchanged, or at all. */
#define PASSES_IF_UNCHANGED 3
#define PASSES_MAX 10
#define PAUSE_NS MILLISECONDS(400)
#define PATH_DEPTH_MAX 4096

static int compare_findings(gconstpointer left, gconstpointer right, gpointer unused)
{
    const struct finding *a = left, *b = right;
    return a->ino != b->ino ? (a->ino > b->ino) - (a->ino < b->ino) : strcmp(a->text, b->text);
}

void pass_report(struct pass *pass, uint64_t ino, uint64_t version, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);

    struct finding *finding = g_malloc(sizeof *finding + strlen(text) + 1);
    *finding = (struct finding){ino, version};
    memcpy(finding->text, text, strlen(text) + 1);
    g_tree_replace(pass->findings, finding, finding);
}

/* ---- One pass ---- */

void pass_show_progress(const struct pass *pass, bool comparing, uint32_t partitions_done)
{
    struct fsck_progress progress = {pass->number, comparing, partitions_done,
                                     pass->counts.directories + pass->counts.files};
    if (pass->watcher)
        pass->watcher(pass->watcher_context, &progress);
}

GHashTable *pass_table(void)
{
    return g_hash_table_new_full(hash_number, g_int64_equal, NULL, g_free);
}

void *pass_find_or_add(GHashTable *table, uint64_t id, size_t size)
{
    uint64_t *item = g_hash_table_lookup(table, &id);
    if (!item) {
        item = g_malloc0(size);
        *item = id;
        g_hash_table_insert(table, item, item);
    }
    return item;
}

int pass_read_partition(struct pass *pass, uint32_t partition, uint32_t snapshot,
                        key_visitor *visit, void *context)
{
    g_autoptr(GByteArray) from = g_byte_array_new();
    if (snapshot)
        g_byte_array_append(from, &(uint8_t){KEY_INODE}, 1);
    for (bool at_end = false; !at_end;) {
        pass_show_progress(pass, false, partition);
        Pb__DumpRequest body = PB__DUMP_REQUEST__INIT;
        body.from_key = field_of_span(span_of(from->data, from->len));
        struct routed_request request = {
            .method = &method_dump,
            .partition = partition,
            .body = &body,
            .timeout_ns = FSCK_CALL_TIMEOUT_NS,
            .snapshot = snapshot,
        };
        g_auto(rpc_reply) reply = {0};
        int error = router_call(pass->router, &request, &reply);
        if (error)
            return error;

        const Pb__DumpReply *page = reply.body;
        for (size_t i = 0; i < page->n_items; i++) {
            struct span key = span_of_field(page->items[i]->key);
            struct key_fields fields;
            if (key_parse(key, &fields))
                visit(context, &fields, span_of_field(page->items[i]->value));
            else
                pass_report(pass, 0, 0, "partition %u holds a damaged key", partition);
            g_byte_array_set_size(from, 0);
            g_byte_array_append(from, key.data, key.size);
        }
        g_byte_array_append(from, (const uint8_t *)"", 1);
        at_end = page->at_end || !page->n_items;
    }
    return 0;
}

struct checks {
    struct tree_check *tree;
    struct content_check *content;
    struct account_check *accounts;
    struct snapshot_check *snapshots;
};

static void check_key(void *context, const struct key_fields *key, struct span value)
{
    const struct checks *checks = context;
    tree_check_key(checks->tree, key, value);
    content_check_key(checks->content, key, value);
    account_check_key(checks->accounts, key, value);
    snapshot_check_key(checks->snapshots, key, value);
}

static int check_all(struct pass *pass, struct checks *checks)
{
    for (uint32_t index = 0; map_partition(router_map(pass->router), index); index++) {
        int error = pass_read_partition(pass, index, 0, check_key, checks);
        if (error)
            return error;
        tree_check_end_partition(checks->tree, index);
        content_check_end_partition(checks->content);
        account_check_end_partition(checks->accounts, index);
        snapshot_check_end_partition(checks->snapshots, index);
    }
    tree_check_end(checks->tree);
    content_check_end(checks->content);
    account_check_end(checks->accounts);
    return snapshot_check_end(checks->snapshots);
}

static int make_pass(struct pass *pass)
{
    struct checks checks = {tree_check_create(pass), content_check_create(pass),
                            account_check_create(pass), snapshot_check_create(pass)};
    pass->number++;
    pass->counts = (struct fsck_report){0};
    int error = check_all(pass, &checks);
    tree_check_destroy(checks.tree);
    content_check_destroy(checks.content);
    account_check_destroy(checks.accounts);
    snapshot_check_destroy(checks.snapshots);
    return error ? error : copies_check(pass);
}

/* ---- The report ---- */

/* One of the inode's paths, as far up as it can be followed. */
static char *describe_inode(struct router *router, uint64_t ino)
{
    g_autoptr(GString) path = g_string_new(NULL);
    for (int depth = 0; ino != ROOT_INO; depth++) {
        autofree_message(Pb__Inode) inode = NULL;
        if (router_get_inode(router, ino, SECONDS(2), &inode) || !inode->parent ||
            depth == PATH_DEPTH_MAX)
            return g_strdup_printf("(inode %" PRIu64 ")%s", ino, path->str);
        g_autofree char *name = text_escape(span_of_field(inode->name));
        g_string_prepend_c(g_string_prepend(path, name), '/');
        ino = inode->parent;
    }
    return g_strdup(path->len ? path->str : "/");
}

static GPtrArray *write_problems(struct router *router, GTree *findings)
{
    GPtrArray *problems = g_ptr_array_new_with_free_func(g_free);
    for (GTreeNode *at = g_tree_node_first(findings); at; at = g_tree_node_next(at)) {
        const struct finding *finding = g_tree_node_value(at);
        g_autofree char *path = finding->ino ? describe_inode(router, finding->ino) : NULL;
        g_ptr_array_add(problems, path ? g_strdup_printf("%s %s", path, finding->text)
                                       : g_strdup(finding->text));
    }
    return problems;
}

/* Keeps the findings that were made before too. Returns whether none of their inodes changed. */
static bool keep_repeated(GTree *findings, GTree *before)
{
    g_autoptr(GPtrArray) passing = g_ptr_array_new();
    bool unchanged = true;
    for (GTreeNode *at = g_tree_node_first(findings); at; at = g_tree_node_next(at)) {
        struct finding *finding = g_tree_node_value(at);
        const struct finding *earlier = g_tree_lookup(before, finding);
        if (earlier)
            unchanged &= earlier->version == finding->version;
        else
            g_ptr_array_add(passing, finding);
    }
    for (guint i = 0; i < passing->len; i++)
        g_tree_remove(findings, passing->pdata[i]);
    return unchanged;
}

int fsck_run(struct env *env, struct rpc *rpc, struct router *router, fsck_watcher *watcher,
             void *context, struct fsck_report *out)
{
    struct pass pass = {
        .env = env, .rpc = rpc, .router = router, .watcher = watcher, .watcher_context = context};
    g_autoptr(GTree) standing = NULL;
    int error = router_await_map(router, 1, env_after(env, FSCK_CALL_TIMEOUT_NS));
    for (int passes = 1, unchanged = 1; !error; passes++) {
        g_autoptr(GTree) before = standing;
        standing = pass.findings = g_tree_new_full(compare_findings, NULL, NULL, g_free);
        error = make_pass(&pass);
        if (before)
            unchanged = keep_repeated(standing, before) ? unchanged + 1 : 1;
        if (error || !g_tree_nnodes(standing) || unchanged == PASSES_IF_UNCHANGED ||
            passes == PASSES_MAX)
            break;
        error = fiber_sleep(env, PAUSE_NS);
    }
    if (error)
        return error;
    *out = pass.counts;
    out->problems = write_problems(router, standing);
    return 0;
}

void fsck_report_free(struct fsck_report *report)
{
    g_clear_pointer(&report->problems, g_ptr_array_unref);
}
