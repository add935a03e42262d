/* rfs tree: sets a directory apart, and lists those that are. */
#include <sys/stat.h>

#include "cli/trees/ask.h"
#include "format/limits.h"

#define PROGRESS_SECONDS 5

/* The mount answers when all has joined, which a large directory makes long. */
static void *tell_waiting(void *finished)
{
    for (int waited = PROGRESS_SECONDS;
         !g_async_queue_timeout_pop(finished, (guint64)PROGRESS_SECONDS * G_USEC_PER_SEC);
         waited += PROGRESS_SECONDS)
        (void)fprintf(stderr, "rfs: what it holds is still joining the tree, after %d s\n", waited);
    return NULL;
}

static int create(const char *path)
{
    bool made = mkdir(path, ACCESSPERMS) == 0;
    if (!made && errno != EEXIST && access(path, F_OK) != 0)
        return ask_outcome("make", path, -errno);
    g_autoptr(GAsyncQueue) finished = g_async_queue_new();
    GThread *teller = g_thread_new("progress", tell_waiting, finished);
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__CREATE_TREE);
    int error = ask(path, &request, NULL);
    g_async_queue_push(finished, &error);
    g_thread_join(teller);
    if (error && made)
        rmdir(path);
    if (error == -ELOOP)
        return cli_fail("trees may lie only %d deep within one another", TREE_DEPTH_MAX);
    return ask_owner_outcome("make a tree of", path, error);
}

static int compare_paths(gconstpointer left, gconstpointer right)
{
    return strcmp(*(char *const *)left, *(char *const *)right);
}

static int list(const char *path, bool as_json)
{
    int error;
    g_autoptr(GPtrArray) accounts = ask_usage(path, &error);
    g_autoptr(cJSON) root = cJSON_CreateObject();
    cJSON *trees = cJSON_AddArrayToObject(root, "trees");
    g_autoptr(GPtrArray) paths = g_ptr_array_new_with_free_func(g_free);
    for (guint i = 0; accounts && i < accounts->len; i++) {
        const Pb__Account *account = accounts->pdata[i];
        char *found =
            account->kind == PB__ACCOUNT__KIND__TREE ? ask_tree_path(path, account->id) : NULL;
        if (found)
            g_ptr_array_add(paths, found);
    }
    g_ptr_array_sort(paths, compare_paths);
    for (guint i = 0; i < paths->len; i++) {
        if (as_json)
            json_add_text(json_append_object(trees), "path", paths->pdata[i]);
        else
            puts(printable(paths->pdata[i]));
    }
    if (accounts && as_json)
        json_print(root);
    return ask_outcome("list the trees of", path, error);
}

static int run(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE;
    const GOptionEntry entries[] = {JSON_OPTION(&as_json), {NULL}};
    cli_parse(command, entries, &argc, &argv);
    if (argc == 3 && g_str_equal(argv[1], "create"))
        return create(argv[2]);
    if ((argc == 2 || argc == 3) && g_str_equal(argv[1], "list"))
        return list(argc == 3 ? argv[2] : ".", as_json);
    return cli_misuse(command, "say create and a directory, or list");
}

COMMAND(tree, .group = GROUP_TREES, .arguments = "create DIR\nlist [PATH] [--json]",
        .summary = "Set a directory apart for quotas and snapshots",
        .details =
            "DIR is made if it is missing. One that is full is converted while it is in use.\n"
            "A rename or a hard link into or out of a tree gives EXDEV, so mv copies.\n"
            "`list` shows paths from the top of the filesystem that PATH is on.",
        .example = "rfs tree create /mnt/rfs/projects/apollo", .run = run);
