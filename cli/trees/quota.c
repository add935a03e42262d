/* rfs quota: sets limits for a tree, a user or a group, and reports what each uses. */
#include <grp.h>
#include <pwd.h>

#include "base/config/conf.h"
#include "cli/output/table.h"
#include "cli/trees/ask.h"
#include "format/limits.h"
#include "format/room.h"

struct options {
    char *bytes, *files, *user, *group;
    gboolean as_json;
};

/* Gives 0 for no limit. */
static bool parse_limit(const char *text, bool is_size, uint64_t *out)
{
    if (!text || g_ascii_strcasecmp(text, "none") == 0)
        return true;
    bool good = is_size ? conf_parse_size(text, out) == 0 && *out != LIMIT_NOTHING
                        : g_ascii_string_to_unsigned(text, 10, 0, INT64_MAX, out, NULL);
    if (good && !*out)
        *out = LIMIT_NOTHING;
    return good;
}

static bool find_account(const struct options *options, Pb__Account *account)
{
    const char *name = options->user ? options->user : options->group;
    if (!name)
        return true;
    account->kind = options->user ? PB__ACCOUNT__KIND__USER : PB__ACCOUNT__KIND__GROUP;
    const struct passwd *user = options->user ? getpwnam(name) : NULL;
    const struct group *group = options->user ? NULL : getgrnam(name);
    account->id = user ? user->pw_uid : group ? group->gr_gid : 0;
    return user || group || g_ascii_string_to_unsigned(name, 10, 0, UINT32_MAX, &account->id, NULL);
}

static int set(const struct command *command, const char *path, const struct options *options)
{
    Pb__Account account = PB__ACCOUNT__INIT;
    if (!options->bytes && !options->files)
        return cli_misuse(command, "give --bytes, --files or both");
    if (options->user && options->group)
        return cli_misuse(command, "a quota is a user's or a group's, not both");
    if (!parse_limit(options->bytes, true, &account.bytes_limit))
        return cli_misuse(command, "--bytes takes a size such as 10GiB, or none");
    if (!parse_limit(options->files, false, &account.files_limit))
        return cli_misuse(command, "--files takes a whole number, or none");
    if (!find_account(options, &account))
        return cli_fail("this machine has no such %s", options->user ? "user" : "group");
    Pb__SetQuotaRequest quota = PB__SET_QUOTA_REQUEST__INIT;
    quota.account = &account;
    quota.set_bytes = options->bytes != NULL;
    quota.set_files = options->files != NULL;
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__SET_QUOTA);
    request.quota = &quota;
    int error = ask(path, &request, NULL);
    if (error == -EPERM || error == -ENOBUFS)
        return error == -EPERM
                   ? cli_fail("only root may set a quota, and only with CAP_SYS_ADMIN: %s",
                              g_strerror(EPERM))
                   : cli_fail("a cluster may have only %d quotas", QUOTAS_MAX);
    return ask_outcome("set a quota on", path, error);
}

/* NULL for a tree that is gone. */
static char *name_account(const char *path, const Pb__Account *account)
{
    if (account->kind == PB__ACCOUNT__KIND__TREE)
        return ask_tree_path(path, account->id);
    bool is_user = account->kind == PB__ACCOUNT__KIND__USER;
    const struct passwd *user = is_user ? getpwuid((uid_t)account->id) : NULL;
    const struct group *group = is_user ? NULL : getgrgid((gid_t)account->id);
    return user || group ? g_strdup(user ? user->pw_name : group->gr_name)
                         : g_strdup_printf("%" PRIu64, account->id);
}

static void add_limit(cJSON *object, const char *name, uint64_t limit)
{
    if (limit)
        json_add_count(object, name, limit_amount(limit));
    else
        cJSON_AddNullToObject(object, name);
}

static void add_account(struct table *table, cJSON *array, const char *name,
                        const Pb__Account *account)
{
    const char *kind = (const char *[]){"tree", "user", "group"}[account->kind % 3];
    table_add(table, "%s", kind);
    table_add_size(table, MAX(account->bytes, 0));
    if (account->bytes_limit)
        table_add_size(table, limit_amount(account->bytes_limit));
    else
        table_add(table, "-");
    table_add(table, "%" PRId64, MAX(account->files, 0));
    if (account->files_limit)
        table_add(table, "%" PRIu64, limit_amount(account->files_limit));
    else
        table_add(table, "-");
    table_add(table, "%s", name);

    cJSON *object = json_append_object(array);
    json_add_text(object, "kind", kind);
    json_add_text(object, "name", name);
    json_add_count(object, "id", account->id);
    json_add_count(object, "bytes", MAX(account->bytes, 0));
    add_limit(object, "bytes_limit", account->bytes_limit);
    json_add_count(object, "files", MAX(account->files, 0));
    add_limit(object, "files_limit", account->files_limit);
}

static int report(const char *path, const struct options *options)
{
    Pb__Account only = PB__ACCOUNT__INIT;
    if (!find_account(options, &only))
        return cli_fail("this machine has no such %s", options->user ? "user" : "group");
    int error;
    g_autoptr(GPtrArray) accounts = ask_usage(path, &error);
    if (!accounts)
        return ask_outcome("report on", path, error);
    g_autoptr(cJSON) root = cJSON_CreateObject();
    cJSON *array = cJSON_AddArrayToObject(root, "accounts");
    struct table table = table_create("KIND BYTES LIMIT FILES LIMIT NAME");
    for (guint i = 0; i < accounts->len; i++) {
        const Pb__Account *account = accounts->pdata[i];
        bool wanted =
            only.kind == PB__ACCOUNT__KIND__TREE || !accounts_compare(account, &only, NULL);
        g_autofree char *name = wanted ? name_account(path, account) : NULL;
        if (name)
            add_account(&table, array, name, account);
    }
    table_print(&table, options->as_json ? root : NULL);
    return EXIT_SUCCESS;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct options options = {0};
    const GOptionEntry entries[] = {
        {"bytes", 0, 0, G_OPTION_ARG_FILENAME, &options.bytes, "The most bytes, or none", "SIZE"},
        {"files", 0, 0, G_OPTION_ARG_FILENAME, &options.files,
         "The most files and directories, or none", "N"},
        {"user", 0, 0, G_OPTION_ARG_FILENAME, &options.user,
         "For this user, in the whole filesystem", "USER"},
        {"group", 0, 0, G_OPTION_ARG_FILENAME, &options.group, "For this group, likewise", "GROUP"},
        JSON_OPTION(&options.as_json),
        {NULL}};
    cli_parse(command, entries, &argc, &argv);
    if (argc == 3 && g_str_equal(argv[1], "set"))
        return set(command, argv[2], &options);
    if ((argc == 2 || argc == 3) && g_str_equal(argv[1], "report") && !options.bytes &&
        !options.files)
        return report(argc == 3 ? argv[2] : ".", &options);
    return cli_misuse(command, "say set and a path, or report");
}

COMMAND(quota, .group = GROUP_TREES,
        .arguments = "set PATH [--bytes SIZE] [--files N] [--user USER | --group GROUP]\n"
                     "report [PATH] [--user USER | --group GROUP] [--json]",
        .summary = "Limit what a tree, a user or a group may hold, or report what each does",
        .details =
            "Without --user or --group, PATH is the tree to limit. Only root may set a quota.\n"
            "Others are shown their own usage, their groups', and that of the trees around PATH.",
        .example = "rfs quota set /mnt/rfs/projects/apollo --bytes 10TiB --files 5000000",
        .run = run);
