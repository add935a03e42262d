#include "fuse/proc/process.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#define STAT_TRIES 16
#define ANCESTORS_MAX 64
#define BIT_OF(signal) (UINT64_C(1) << ((signal)-1))
#define HARMLESS_BY_DEFAULT                                                                        \
    (BIT_OF(SIGCHLD) | BIT_OF(SIGCONT) | BIT_OF(SIGURG) | BIT_OF(SIGWINCH) | BIT_OF(SIGSTOP) |     \
     BIT_OF(SIGTSTP) | BIT_OF(SIGTTIN) | BIT_OF(SIGTTOU))

pid_t process_start(const char *name, int fd)
{
    pid_t child = _Fork();
    if (child != 0) {
        child = child < 0 ? -errno : child;
        close(fd);
        return child;
    }
    sigset_t signals;
    sigfillset(&signals);
    sigprocmask(SIG_SETMASK, &signals, NULL);
    dup2(fd, STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);
    setsid();
    G_GNUC_UNUSED int moved = chdir("/");
    prctl(PR_SET_NAME, name);
    return 0;
}

void process_stop(pid_t child)
{
    if (child > 0 && kill(child, SIGKILL) == 0)
        waitpid(child, NULL, 0);
}

bool process_ids_are_ours(void)
{
    g_autofree char *self = g_file_read_link("/proc/self", NULL);
    return self && g_ascii_strtoll(self, NULL, 10) == getpid();
}

char *process_read(pid_t thread, const char *name)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/%s", thread, name);
    g_autofree char *text = NULL; /* GCC 12 takes this very pointer for dangling, hence the copy. */
    return g_file_get_contents(path, &text, NULL, NULL) ? g_strdup(text) : NULL;
}

static uint64_t number_after(const char *status, const char *label, unsigned base)
{
    const char *line = strstr(status, label);
    return line ? g_ascii_strtoull(line + strlen(label), NULL, base) : 0;
}

bool process_may_be_dying(pid_t thread)
{
    g_autofree char *status = process_read(thread, "status");
    if (!status)
        return true;
    uint64_t pending =
        number_after(status, "\nSigPnd:", 16) | number_after(status, "\nShdPnd:", 16);
    uint64_t survived = number_after(status, "\nSigBlk:", 16) |
                        number_after(status, "\nSigIgn:", 16) |
                        number_after(status, "\nSigCgt:", 16) | HARMLESS_BY_DEFAULT;
    return pending & ~survived;
}

bool process_is_unmounter(pid_t thread)
{
    g_autofree char *name = process_read(thread, "comm");
    return name && (g_str_equal(name, "umount\n") || g_str_has_prefix(name, "fusermount"));
}

bool process_is_blocked(pid_t thread)
{
    g_autofree char *status = process_read(thread, "status");
    return status && strstr(status, "\nState:\tD");
}

bool process_is_ours(pid_t thread)
{
    return thread > 0 && tgkill(getpid(), thread, 0) == 0;
}

static pid_t id_in_status(pid_t thread, const char *label)
{
    g_autofree char *status = process_read(thread, "status");
    return status ? (pid_t)number_after(status, label, 10) : 0;
}

pid_t process_of(pid_t thread)
{
    return id_in_status(thread, "\nTgid:");
}

GArray *process_lineage(pid_t thread)
{
    GArray *lineage = g_array_new(FALSE, FALSE, sizeof(pid_t));
    for (pid_t process = process_of(thread); process && lineage->len < ANCESTORS_MAX;
         process = id_in_status(process, "\nPPid:"))
        g_array_append_val(lineage, process);
    return lineage;
}

/* With nothing asked for, FUSE tells the device to anybody, and sends no request. */
static bool may_be_on_device(pid_t process, const char *descriptor, dev_t device)
{
    g_autofree char *link = g_strdup_printf("/proc/%d/fd/%s", process, descriptor);
    struct statx file;
    if (statx(AT_FDCWD, link, AT_STATX_DONT_SYNC, 0, &file) != 0)
        return errno != ENOENT;
    return makedev(file.stx_dev_major, file.stx_dev_minor) == device;
}

/* The inode number comes first, since fdinfo has it without a word to any filesystem. */
bool process_has_open(pid_t process, dev_t device, const GArray *inos, bool if_hidden)
{
    g_autofree char *folder = g_strdup_printf("/proc/%d/fdinfo", process);
    g_autoptr(GDir) descriptors = g_dir_open(folder, 0, NULL);
    for (const char *name; descriptors && (name = g_dir_read_name(descriptors));) {
        g_autofree char *entry = g_strconcat("fdinfo/", name, NULL);
        g_autofree char *info = process_read(process, entry);
        const char *line = info ? strstr(info, "\nino:") : NULL; /* from Linux 5.14 on */
        if (info && !line)
            return if_hidden;
        uint64_t ino = line ? g_ascii_strtoull(line + strlen("\nino:"), NULL, 10) : 0;
        for (guint i = 0; i < inos->len; i++)
            if (g_array_index(inos, uint64_t, i) == ino && may_be_on_device(process, name, device))
                return true;
    }
    return !descriptors && if_hidden;
}

GArray *process_mapped_files(pid_t thread, dev_t device)
{
    g_autofree char *maps = process_read(thread, "maps");
    if (!maps)
        return NULL;
    /* A line is "RANGE rw-s OFFSET MAJOR:MINOR INODE PATH". */
    GArray *inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_autofree char *ours = g_strdup_printf(" %02x:%02x ", major(device), minor(device));
    for (char *rest = maps, *line; (line = strsep(&rest, "\n"));) {
        const char *rights = strchr(line, ' '), *at = rights ? strchr(rights + 1, ' ') : NULL;
        if (!at || at - rights != 5 || rights[2] != 'w' || rights[4] != 's')
            continue;
        at = strchr(at + 1, ' ');
        uint64_t ino =
            at && g_str_has_prefix(at, ours) ? g_ascii_strtoull(at + strlen(ours), NULL, 10) : 0;
        if (ino)
            g_array_append_val(inos, ino);
    }
    return inos;
}

/* Gives what the kernel has, and asks no filesystem's server. */
static bool leads_to_device(const char *link, dev_t device, struct statx *out)
{
    return statx(AT_FDCWD, link, AT_STATX_DONT_SYNC, STATX_INO | STATX_SIZE, out) == 0 &&
           makedev(out->stx_dev_major, out->stx_dev_minor) == device;
}

/* The kernel shows an answer but does not keep it, if the inode was invalidated meanwhile. */
void process_refresh_sizes(pid_t thread, dev_t device)
{
    g_autofree char *folder = g_strdup_printf("/proc/%d/fd", thread);
    g_autoptr(GDir) descriptors = g_dir_open(folder, 0, NULL);
    for (const char *name; descriptors && (name = g_dir_read_name(descriptors));) {
        g_autofree char *link = g_build_filename(folder, name, NULL);
        struct statx kept;
        struct stat shown = {.st_size = INT64_MAX};
        for (int tries = 0; tries < STAT_TRIES; tries++)
            if (!leads_to_device(link, device, &kept) || kept.stx_size >= (uint64_t)shown.st_size ||
                stat(link, &shown) != 0)
                break;
    }
}

GArray *process_working_directories(dev_t device)
{
    GArray *inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_autoptr(GDir) proc = g_dir_open("/proc", 0, NULL);
    for (const char *name; proc && (name = g_dir_read_name(proc));) {
        if (!g_ascii_isdigit(*name))
            continue;
        g_autofree char *path = g_strconcat("/proc/", name, "/cwd", NULL);
        struct statx found;
        if (leads_to_device(path, device, &found))
            g_array_append_val(inos, found.stx_ino);
    }
    return inos;
}
