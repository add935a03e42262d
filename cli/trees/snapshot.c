/* rfs snapshot: takes, lists, deletes, restores and schedules the snapshots of a tree. */
#include "base/log.h"
#include "cli/output/progress.h"
#include "cli/output/table.h"
#include "cli/trees/ask.h"
#include "format/limits.h"

static int ask_about(const char *tree, Pb__ControlRequest__Verb verb, const char *name)
{
    Pb__ControlRequest request = control_request(verb);
    request.name = field_of_span(span_of_text(name));
    return ask(tree, &request, NULL);
}

static int no_such(const char *name)
{
    return cli_fail("the tree has no snapshot %s; `rfs snapshot list` shows those that it has",
                    printable(name));
}

static int take(const char *tree, const char *name)
{
    int error = ask_about(tree, PB__CONTROL_REQUEST__VERB__TAKE_SNAPSHOT, name);
    if (error == -EEXIST)
        return cli_fail("the tree has a snapshot of that name already");
    if (error == -EINVAL || error == -ENAMETOOLONG)
        return cli_fail("a snapshot's name is a file's: 1 to %d bytes, with no slash",
                        NAME_BYTES_MAX);
    if (error == -EMLINK)
        return cli_fail("the cluster has %d snapshots, which is the most; delete one",
                        SNAPSHOTS_MAX);
    return ask_owner_outcome("take a snapshot of", tree, error);
}

static int create(const char *tree, const char *given, bool as_json)
{
    g_autofree char *name = given ? g_strdup(given) : name_by_time("");
    if (take(tree, name) != EXIT_SUCCESS)
        return EXIT_FAILURE;
    g_autofree char *path = g_build_filename(tree, SHELF_NAME, name, NULL);
    g_autoptr(cJSON) root = cJSON_CreateObject();
    json_add_text(root, "name", name);
    json_add_text(root, "path", path);
    if (as_json)
        json_print(root);
    else
        puts(printable(path));
    return EXIT_SUCCESS;
}

static int delete (const char *tree, const char *name)
{
    int error = ask_about(tree, PB__CONTROL_REQUEST__VERB__DELETE_SNAPSHOT, name);
    if (error == -EBUSY)
        return cli_fail("that snapshot pins a backup; `rfs backup release` ends it");
    return error == -ENOENT && access(tree, F_OK) == 0
               ? no_such(name)
               : ask_owner_outcome("delete a snapshot of", tree, error);
}

struct listing {
    struct table snapshots, schedules;
    cJSON *snapshot_array, *schedule_array;
};

static void add_page(struct listing *listing, const Pb__ControlReply *page)
{
    for (size_t i = 0; i < page->n_snapshots; i++) {
        const Pb__Snapshot *snapshot = page->snapshots[i];
        g_autofree char *name = text_of_field(snapshot->name);
        g_autofree char *taken = time_text(snapshot->taken_ns / (int64_t)SECONDS(1));
        const char *by = snapshot->backup ? "backup" : snapshot->every_sec ? "schedule" : "request";
        table_add(&listing->snapshots, "%s", taken);
        table_add(&listing->snapshots, "%s", by);
        table_add(&listing->snapshots, "%s", name);
        cJSON *object = json_append_object(listing->snapshot_array);
        json_add_text(object, "name", name);
        json_add_text(object, "taken", taken);
        json_add_text(object, "by", by);
    }
    for (size_t i = 0; i < page->n_schedules; i++) {
        g_autofree char *every = period_text(page->schedules[i]->every_sec);
        table_add(&listing->schedules, "%s", every);
        table_add(&listing->schedules, "%u", page->schedules[i]->keep);
        cJSON *object = json_append_object(listing->schedule_array);
        json_add_count(object, "every_seconds", page->schedules[i]->every_sec);
        json_add_count(object, "keep", page->schedules[i]->keep);
    }
}

static int list(const char *tree, bool as_json)
{
    g_autoptr(cJSON) root = cJSON_CreateObject();
    struct listing listing = {table_create("TAKEN BY NAME"), table_create("EVERY KEEP"),
                              cJSON_AddArrayToObject(root, "snapshots")};
    listing.schedule_array = cJSON_AddArrayToObject(root, "schedules");
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__LIST_SNAPSHOTS);
    int error = 0;
    for (bool more = true; more;) {
        autofree_message(Pb__ControlReply) page = NULL;
        if ((error = ask(tree, &request, &page)))
            break;
        add_page(&listing, page);
        if ((more = page->more && page->n_snapshots))
            request.skip = page->snapshots[page->n_snapshots - 1]->generation;
    }
    g_autoptr(GString) text = g_string_new(NULL);
    table_finish(&listing.snapshots, text);
    table_finish(&listing.schedules, text);
    if (!error && as_json)
        json_print(root);
    else if (!error)
        (void)fputs(g_strchug(text->str), stdout);
    return ask_outcome("list the snapshots of", tree, error);
}

static int tell_refusal(const char *tree, const Pb__Revert *revert)
{
    const char *why = error_text(-(int)revert->error);
    if (revert->error == ENOTEMPTY)
        why = "it would remove a tree that has snapshots; delete those first";
    else if (revert->error == EMLINK)
        why = "the cluster has the most snapshots already; delete one, or give --discard";
    else if (revert->error == EAGAIN)
        why = "a metaserver is away, or of an older version; see `rfs status`";
    g_autofree char *obstacle = text_escape(span_of_field(revert->obstacle));
    return cli_fail("cannot restore %s: %s%s%s. Nothing was changed", printable(tree), obstacle,
                    *obstacle ? ": " : "", why);
}

static int restore(const char *tree, const char *name, bool keep_present, struct progress *progress)
{
    g_autofree char *safety = keep_present ? name_by_time("before-restore-") : g_strdup("");
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__REVERT);
    request.name = field_of_span(span_of_text(name));
    request.keep_as = field_of_span(span_of_text(safety));
    autofree_message(Pb__ControlReply) reply = NULL;
    progress->began_us = g_get_monotonic_time();
    int error = ask(tree, &request, &reply);
    if (error == -ENOENT && access(tree, F_OK) == 0)
        return no_such(name);
    if (error == -EBUSY)
        return cli_fail("something is mounted within the tree; unmount it first");
    if (error == -EOPNOTSUPP)
        return cli_fail("a restore cannot be made within a snapshot or a transaction, nor before "
                        "the mount and the metaservers run this version");
    if (error == -EINTR || error == -ETIMEDOUT || error == -EIO || error == -ESTALE)
        return cli_fail("got no answer; the tree is restored either wholly or not at all");
    if (error || !reply->revert)
        return ask_owner_outcome("restore", tree, error ? error : -EPROTO);
    const Pb__Revert *revert = reply->revert;
    if (revert->error)
        return tell_refusal(tree, revert);
    if (keep_present && !progress->quiet)
        (void)fprintf(stderr, "rfs: what the tree held is kept as the snapshot %s\n", safety);
    if (revert->failed)
        cli_fail("damage has kept some files from being restored; `rfs fsck` names them");
    progress->copied = revert->copied;
    progress->unchanged = revert->unchanged;
    progress->removed = revert->removed;
    progress->failed = revert->failed;
    progress->bytes = revert->bytes;
    return progress_finish(progress);
}

static int schedule(const struct command *command, const char *tree, const char *every, int keep)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__SET_SCHEDULE);
    if (!every || !parse_seconds(every, &request.number))
        return cli_misuse(command, "--every takes whole seconds, such as 15m, 1h or 1d");
    if (keep < 0 || keep >= SNAPSHOTS_MAX)
        return cli_misuse(command, "--keep takes a number below %d; 0 ends the schedule",
                          SNAPSHOTS_MAX);
    request.keep = (uint32_t)keep;
    int error = ask(tree, &request, NULL);
    if (error == -ENOBUFS || error == -EINVAL)
        return cli_fail("a cluster has at most %d schedules, of ten years at most", SCHEDULES_MAX);
    return ask_owner_outcome("schedule snapshots of", tree, error);
}

static int run(const struct command *command, int argc, char **argv)
{
    struct progress progress = {0};
    char *every = NULL;
    gint keep = -1;
    gboolean discard = FALSE;
    const GOptionEntry entries[] = {
        {"every", 0, 0, G_OPTION_ARG_FILENAME, &every, "The period of a schedule", "TIME"},
        {"keep", 0, 0, G_OPTION_ARG_INT, &keep, "How many of its snapshots stay; 0 ends it", "N"},
        {"discard", 0, 0, G_OPTION_ARG_NONE, &discard, "Restore without first taking a snapshot"},
        PROGRESS_OPTIONS(&progress),
        {NULL}};
    cli_parse(command, entries, &argc, &argv);
    const char *verb = argc > 1 ? argv[1] : "", *name = argc > 3 ? argv[3] : NULL;
    if (g_str_equal(verb, "create") && (argc == 3 || argc == 4))
        return create(argv[2], name, progress.json);
    if (g_str_equal(verb, "list") && argc <= 3)
        return list(argc == 3 ? argv[2] : ".", progress.json);
    if (g_str_equal(verb, "delete") && argc == 4)
        return delete (argv[2], name);
    if (g_str_equal(verb, "restore") && argc == 4)
        return restore(argv[2], name, !discard, &progress);
    if (g_str_equal(verb, "schedule") && argc == 3)
        return schedule(command, argv[2], every, keep);
    return cli_misuse(command, "say what to do, to which tree, and with which snapshot");
}

COMMAND(
    snapshot, .group = GROUP_TREES,
    .arguments = "create TREE [NAME] [--json]\nlist [TREE] [--json]\ndelete TREE NAME\n"
                 "restore TREE NAME [--discard]\nschedule TREE --every TIME --keep N",
    .summary = "Take, list, delete, restore or schedule the snapshots of a tree",
    .details =
        "TREE is the top of the filesystem, or a directory that `rfs tree create` has set apart.\n"
        "Its snapshots can be read in TREE/" SHELF_NAME ", which ls does not list.\n"
        "Only root and the owner of TREE may take, delete or restore one. A restore is all or\n"
        "nothing: the servers carry it out, and calls in the tree wait meanwhile.",
    .example = "rfs snapshot create /mnt/rfs before-upgrade", .run = run);
