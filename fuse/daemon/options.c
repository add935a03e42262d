#include "fuse/daemon/options.h"

#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const char usage[] =
    "usage: rfs-fuse [-c CONF] PATH [-o OPTIONS]\n"
    "       mount -t rfs CONF[:/SUBDIR] PATH [-o OPTIONS]\n"
    "\n"
    "Mounts the cluster of CONF on PATH, and returns when it is mounted.\n"
    "\n"
    "options, separated by commas:\n"
    "  subdir=DIR       mount only this directory of the cluster\n"
    "  timeout=SECONDS  how long a call, and the mount itself, waits for the servers; 0 for ever\n"
    "  key=FILE|NAME    use this key, from `rfs key add`, and not client.key\n"
    "  cache=SIZE       the client's memory for caches and buffers\n"
    "  rack=NAME        this machine's rack, whose copies it reads before those of others\n"
    "  log=FILE         log to this file instead of syslog\n"
    "  pidfile=FILE     write the daemon's process id there\n"
    "  foreground       stay attached, and log to standard error\n"
    "  debug            log more\n"
    "  ro, nosuid, ...  and the other usual ones of mount(8)\n"
    "\n"
    "Example:\n"
    "  rfs-fuse -c /srv/rfs/rfs.conf /mnt/rfs -o noatime,timeout=60\n";

/* A name that ends in '=' or '-' stands for all that start so. */
static const char *const passed_to_fuse[] = {
    "ro",           "rw",          "suid",         "nosuid",     "dev",
    "nodev",        "exec",        "noexec",       "sync",       "async",
    "dirsync",      "noatime",     "context=",     "fscontext=", "defcontext=",
    "rootcontext=", "allow_other", "auto_unmount", NULL};

/* These are for mount(8) and systemd, always in force, or about atime, which reads never set. */
static const char *const without_effect[] = {
    "defaults",   "_netdev",    "nofail",   "auto",       "noauto",
    "user",       "user=",      "users",    "nouser",     "owner",
    "group",      "comment=",   "x-",       "X-",         "default_permissions",
    "acl",        "user_xattr", "atime",    "relatime",   "norelatime",
    "nodiratime", "diratime",   "lazytime", "nolazytime", "nostrictatime",
    NULL};

G_GNUC_PRINTF(1, 2) static _Noreturn void misuse(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    fprintf(stderr, "rfs-fuse: %s; see rfs-fuse --help\n", text);
    _exit(EXIT_USAGE);
}

static bool is_among(const char *option, const char *const *names)
{
    for (; *names; names++) {
        bool is_prefix = strchr("=-", (*names)[strlen(*names) - 1]);
        if (is_prefix ? g_str_has_prefix(option, *names) : g_str_equal(option, *names))
            return true;
    }
    return false;
}

static const char *value_of(const char *option, const char *prefix)
{
    return g_str_has_prefix(option, prefix) ? option + strlen(prefix) : NULL;
}

/* Takes the text over. */
static const char *keep(char *text)
{
    g_autofree char *taken = text;
    return g_intern_string(taken);
}

static const char *absolute(const char *path)
{
    return keep(g_canonicalize_filename(path, NULL));
}

/* CONF or CONF:/SUBDIR. An empty CONF, "rfs" and "none" stand for the default. */
static void take_source(struct options *options, const char *source)
{
    const char *colon = access(source, F_OK) == 0 ? NULL : strstr(source, ":/");
    g_autofree char *conf = colon ? g_strndup(source, colon - source) : g_strdup(source);
    bool is_default = g_strv_contains((const char *[]){"", "rfs", "none", NULL}, conf);
    if (!is_default)
        options->conf = absolute(conf);
    if (colon && options->subdir)
        misuse("both '%s' and subdir= name a directory", source);
    if (colon)
        options->subdir = keep(g_build_filename("/", colon + 1, NULL));
    if (colon || (is_default && *source))
        options->source = source;
}

static void add_setting(struct options *options, const char *key, const char *value)
{
    g_ptr_array_add(options->settings, g_strdup(key));
    g_ptr_array_add(options->settings, g_strdup(value));
}

/* Returns whether the option is known. */
static bool take_option(struct options *options, const char *option)
{
    const char *value;
    if ((value = value_of(option, "timeout=")))
        add_setting(options, "call_timeout", value);
    else if ((value = value_of(option, "cache=")))
        add_setting(options, "client_cache", value);
    else if ((value = value_of(option, "rack=")))
        add_setting(options, "client_rack", value);
    else if ((value = value_of(option, "subdir=")))
        options->subdir = keep(g_build_filename("/", value, NULL));
    else if ((value = value_of(option, "key=")))
        options->key = strchr(value, '/') || g_str_has_suffix(value, ".key")
                           ? absolute(value)
                           : g_intern_string(value);
    else if ((value = value_of(option, "log=")))
        options->log = absolute(value);
    else if ((value = value_of(option, "pidfile=")))
        options->pid = absolute(value);
    else if (g_str_equal(option, "debug"))
        add_setting(options, "debug", "yes");
    else if (g_str_equal(option, "foreground"))
        options->foreground = true;
    else if (is_among(option, passed_to_fuse))
        g_ptr_array_add(options->for_fuse, g_strdup(option));
    else
        return !*option || is_among(option, without_effect);
    return true;
}

/* A backslash takes the next character as it is. */
static void take_options(struct options *options, const char *list, bool sloppy)
{
    g_autoptr(GString) option = g_string_new(NULL);
    for (const char *at = list; *at; at += *at == ',') {
        for (g_string_truncate(option, 0); *at && *at != ','; at++) {
            at += at[0] == '\\' && at[1];
            g_string_append_c(option, *at);
        }
        if (!take_option(options, option->str) && !sloppy)
            misuse("unknown mount option '%s'", option->str);
    }
}

static _Noreturn void print_and_exit(const char *text)
{
    fputs(text, stdout);
    fflush(stdout);
    _exit(EXIT_SUCCESS);
}

struct options options_parse(int argc, char **argv)
{
    static const struct option long_options[] = {{"help", no_argument, NULL, 'h'},
                                                 {"version", no_argument, NULL, 'V'},
                                                 {"conf", required_argument, NULL, 'c'},
                                                 {0}};
    struct options options = {.settings = g_ptr_array_new_with_free_func(g_free),
                              .for_fuse = g_ptr_array_new_with_free_func(g_free)};
    bool sloppy = false;

    /* Root mounts for the whole machine, as it would a disk. Later options override these. */
    if (geteuid() == 0)
        take_options(&options, "allow_other,suid,dev", false);

    /* mount(8) may pass -s, -f, -n, -v and -t. */
    for (int letter; (letter = getopt_long(argc, argv, ":c:o:sfnvt:hV", long_options, NULL)) > 0;) {
        if (letter == 'c')
            options.conf = absolute(optarg);
        else if (letter == 'o')
            take_options(&options, optarg, sloppy);
        else if (letter == 's')
            sloppy = true;
        else if (letter == 'f')
            options.fake = true;
        else if (letter == 'h')
            print_and_exit(usage);
        else if (letter == 'V')
            print_and_exit("rfs-fuse " RFS_VERSION "\n");
        else if (letter == ':')
            misuse("%s needs a value", argv[optind - 1]);
        else if (letter == '?')
            misuse("unknown option '%s'", argv[optind - 1]);
    }
    if (!options.conf && argc - optind == 2)
        take_source(&options, argv[optind++]);
    if (argc - optind != 1)
        misuse("name one directory to mount on");
    options.path = argv[optind];
    return options;
}

void options_clear(struct options *options)
{
    g_ptr_array_unref(options->settings);
    g_ptr_array_unref(options->for_fuse);
}
