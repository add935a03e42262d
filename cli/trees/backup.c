/* rfs backup and rfs restore: the namespace in a local file. */
#include "base/log.h"
#include "cli/files/inode.h"
#include "cli/output/progress.h"
#include "cli/output/table.h"
#include "cli/trees/ask.h"
#include "client/io/backup_file.h"
#include "ring/restore.h"

#define MAP_TIMEOUT_NS SECONDS(30)

struct job {
    const char *argument, *name;
    gboolean as_json, resume, finish;
    struct progress progress;
};

static void show_progress(void *context, uint64_t done, uint64_t total)
{
    progress_show(&((struct job *)context)->progress, "%" PRIu64 " of %" PRIu64 " parts", done,
                  total);
}

static int file_outcome(const char *action, const char *path, int error)
{
    if (error == -EBADMSG)
        return cli_fail("%s is damaged, cut short, or not a backup", printable(path));
    if (error == -EPROTO)
        return cli_fail("%s is of a newer format than %d, which is this version's", printable(path),
                        BACKUP_FORMAT);
    return ask_outcome(action, path, error);
}

/* Whether the path is in the data folder of a metaserver, should that be on this machine. */
static bool is_with_a_metaserver(const struct setup *setup, const char *path)
{
    g_autofree char *parent = g_path_get_dirname(path);
    for (guint i = 0; i < setup->conf->daemons->len; i++) {
        const struct conf_daemon *daemon = setup->conf->daemons->pdata[i];
        g_autofree char *data = setup_data_folder(setup->path, daemon);
        g_auto(descriptor) inner = open(parent, O_PATH | O_DIRECTORY | O_CLOEXEC);
        g_auto(descriptor) outer = open(data, O_PATH | O_DIRECTORY | O_CLOEXEC);
        if (daemon->kind == DAEMON_METASERVER && inner >= 0 && outer >= 0 &&
            directory_within(inner, outer))
            return true;
    }
    return false;
}

static int save(struct cli_cluster *cluster, void *context)
{
    struct job *job = context;
    g_autofree char *name = job->name ? g_strdup(job->name) : name_by_time("backup-");
    struct backup_file file = {job->argument, show_progress, job};
    int error = is_with_a_metaserver(cluster->setup, file.path)
                    ? -EDEADLK
                    : backup_file_write(cli_client(cluster), name, &file);
    progress_stop(&job->progress);
    if (error == -EDEADLK)
        return cli_fail("that path is on the cluster itself, so the backup would be lost with what "
                        "it is to save; give a path on another filesystem");
    if (error == -ERR_NAME_TAKEN || error == -EINVAL)
        return cli_fail(error == -EINVAL ? "a backup's name is a file's, with no slash"
                                         : "a backup or snapshot has that name already");
    if (error)
        return ask_outcome("back up to", job->argument, error);
    g_autoptr(cJSON) root = cJSON_CreateObject();
    json_add_text(root, "name", name);
    json_add_count(root, "inodes", file.inodes);
    if (job->as_json)
        json_print(root);
    else
        printf("Saved %" PRIu64
               " files and directories. Their data stays until `rfs backup release %s`.\n",
               file.inodes, printable(name));
    return EXIT_SUCCESS;
}

static int list(struct cli_cluster *cluster, void *context)
{
    const struct job *job = context;
    autofree_message(Pb__SnapshotList) all = NULL;
    int error = snapshots_list(cli_client(cluster), ROOT_INO, &all);
    if (error)
        return cli_fail("cannot list the backups: %s", error_text(error));
    g_autoptr(cJSON) root = cJSON_CreateObject();
    cJSON *array = cJSON_AddArrayToObject(root, "backups");
    struct table table = table_create("TAKEN NAME");
    for (size_t i = 0; i < all->n_snapshots; i++) {
        if (!all->snapshots[i]->backup)
            continue;
        g_autofree char *name = text_of_field(all->snapshots[i]->name);
        g_autofree char *taken = time_text(all->snapshots[i]->taken_ns / (int64_t)SECONDS(1));
        table_add(&table, "%s", taken);
        table_add(&table, "%s", name);
        cJSON *object = json_append_object(array);
        json_add_text(object, "name", name);
        json_add_text(object, "taken", taken);
    }
    table_print(&table, job->as_json ? root : NULL);
    return EXIT_SUCCESS;
}

/* Takes a backup's name, or its file. */
static int release(struct cli_cluster *cluster, void *context)
{
    const struct job *job = context;
    int error = snapshot_delete(cli_client(cluster), ROOT_INO, span_of_text(job->argument), true);
    autofree_message(Pb__BackupHead) head = NULL;
    if (error == -ENOENT && backup_file_check(&(struct backup_file){job->argument}, &head) == 0 &&
        head->cluster_id == cluster->config->cluster_id)
        error = snapshot_delete(cli_client(cluster), ROOT_INO, span_of_field(head->snapshot->name),
                                true);
    if (error == -ENOENT || error == -EPERM)
        return cli_fail("no such backup is pinned; `rfs backup list` shows those that are");
    return ask_outcome("release", job->argument, error);
}

static int check(const char *path)
{
    autofree_message(Pb__BackupHead) head = NULL;
    int error = backup_file_check(&(struct backup_file){path}, &head);
    if (error)
        return file_outcome("read", path, error);
    g_autofree char *name = text_escape(span_of_field(head->snapshot->name));
    g_autofree char *taken = time_text(head->snapshot->taken_ns / (int64_t)SECONDS(1));
    printf("%s, of cluster %016" PRIx64 " at %s, is whole.\n", name, head->cluster_id, taken);
    return EXIT_SUCCESS;
}

static int run_backup(const struct command *command, int argc, char **argv)
{
    struct job job = {0};
    const GOptionEntry entries[] = {{"name", 0, 0, G_OPTION_ARG_FILENAME, &job.name,
                                     "What to call it; by default, after the time", "NAME"},
                                    JSON_OPTION(&job.as_json),
                                    {NULL}};
    const char *conf = cli_parse(command, entries, &argc, &argv);
    job.argument = argv[argc - 1];
    const char *verb = argc > 1 ? argv[1] : "";
    bool takes_one = g_str_equal(verb, "release") || g_str_equal(verb, "check");
    if (argc != (takes_one ? 3 : 2))
        return cli_misuse(command, "give a new file, or say list, check or release");
    if (takes_one)
        return g_str_equal(verb, "check") ? check(job.argument)
                                          : cli_run_with_map(conf, MAP_TIMEOUT_NS, release, &job);
    return cli_run_with_map(conf, MAP_TIMEOUT_NS, g_str_equal(verb, "list") ? list : save, &job);
}

static void report_restore(const struct restore_report *report)
{
    if (report->absent_chunkservers)
        printf("%zu of the backup's chunkservers have not come. Start those that still exist; "
               "`rfs status` says whether their data is missed.\n",
               report->absent_chunkservers);
    if (report->keys_left_out)
        printf("%zu named keys stay out, since they were or may have been revoked after the "
               "backup; `rfs key list` shows the others.\n",
               report->keys_left_out);
    puts("Restored. Nothing expires, and no newer data or scheduled snapshot is deleted, until "
         "`rfs restore --finish`.");
}

static int finish(struct cli_cluster *cluster, void *unused)
{
    int error = backup_finish_restore(cli_client(cluster));
    if (error == -EBUSY)
        return cli_fail("the restore was cut short; first run `rfs restore FILE --resume`");
    if (error)
        return cli_fail("cannot finish the restore: %s", error_text(error));
    puts("Expiry, schedules and the deletion of stray data go on.");
    return EXIT_SUCCESS;
}

static int restore(struct cli_cluster *cluster, void *context)
{
    struct job *job = context;
    struct backup_file file = {job->argument, show_progress, job};
    int error = backup_file_restore(cli_client(cluster), &file, job->resume);
    progress_stop(&job->progress);
    if (error == -EXDEV)
        return cli_fail("that backup is of another cluster, or of another number of partitions");
    if (error == -ENOTEMPTY && map_is_loading(router_map(cluster->router)))
        return cli_fail("a restore was cut short; to go on with it, add --resume");
    if (error == -ENOTEMPTY && map_holds_deletions(router_map(cluster->router)))
        return cli_fail("a backup has been restored already; check the files, then run `rfs "
                        "restore --finish`");
    if (error == -ENOTEMPTY)
        return cli_fail(
            "the cluster has files or snapshots, and a backup goes only into an empty one. If "
            "they were made after the metaservers were lost, remove them and run this again. To "
            "get files back in a working cluster, copy them from .snapshots in the top of a mount");
    if (error == -EBUSY)
        return cli_fail("a restore of another backup was cut short. Go on with that file and "
                        "--resume, or empty the metaservers' data folders again");
    if (!error && file.report.loaded)
        report_restore(&file.report);
    else if (!error)
        puts("The last restore was complete, so nothing was changed.");
    return file_outcome("restore", job->argument, error);
}

static int run_restore(const struct command *command, int argc, char **argv)
{
    struct job job = {0};
    const GOptionEntry entries[] = {
        {"resume", 0, 0, G_OPTION_ARG_NONE, &job.resume, "Go on with a restore of this same file"},
        {"finish", 0, 0, G_OPTION_ARG_NONE, &job.finish, "Let expiry and other deletions go on"},
        {NULL}};
    const char *conf = cli_parse(command, entries, &argc, &argv);
    if (job.finish && argc == 1)
        return cli_run_with_map(conf, MAP_TIMEOUT_NS, finish, NULL);
    if (argc != 2 || job.finish)
        return cli_misuse(command, "give the file of a backup, or --finish alone");
    job.argument = argv[1];
    return cli_run_with_map(conf, MAP_TIMEOUT_NS, restore, &job);
}

COMMAND(backup, .group = GROUP_TREES, .takes_conf = true,
        .arguments = "FILE [--name NAME] [--json]\nlist [--json]\ncheck FILE\nrelease NAME|FILE",
        .summary = "Save the namespace as it is at one moment, and pin its data",
        .details =
            "FILE gets all that the metaservers know, and belongs on another filesystem. The data\n"
            "stays on the chunkservers until the backup is released.",
        .example = "rfs backup /var/backups/rfs-monday", .run = run_backup);
COMMAND(
    restore, .group = GROUP_TREES, .takes_conf = true, .arguments = "FILE [--resume]\n--finish",
    .summary = "Load a backup, after the loss of every metaserver's disk",
    .details =
        "Start the metaservers with empty data folders, and the chunkservers with the disks that\n"
        "they had, under the same rfs.conf and keys. Mount after the restore. Nothing expires,\n"
        "and no newer data or scheduled snapshot is deleted, until --finish.",
    .example = "rfs restore /var/backups/rfs-monday", .run = run_restore);
