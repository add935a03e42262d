#include "host/parts.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define SPARE_NAME ".spare"
#define STEP_BYTES (256 * KIB)

struct spare {
    char *folder, *path;
    uint64_t device, base_bytes, most_bytes;
    GMutex lock; /* over the file's size */
    _Atomic uint64_t bytes, wanted_bytes;
    atomic_bool filling;
};

struct spare *spare_create(const char *folder, uint64_t base_bytes, uint64_t most_bytes)
{
    struct spare *spare = g_new0(struct spare, 1);
    spare->folder = g_strdup(folder);
    spare->path = g_build_filename(folder, SPARE_NAME, NULL);
    spare->base_bytes = base_bytes;
    spare->most_bytes = most_bytes;
    g_mutex_init(&spare->lock);
    struct stat status;
    if (stat(folder, &status) == 0)
        spare->device = status.st_dev;
    if (stat(spare->path, &status) == 0)
        spare->bytes = status.st_size;
    return spare;
}

void spare_follow_store(struct spare *spare, uint64_t store_bytes)
{
    uint64_t bytes = MIN(spare->base_bytes + store_bytes, spare->most_bytes);
    spare->wanted_bytes = bytes - bytes % MIB;
}

uint64_t spare_bytes_on(struct spare *spare, uint64_t device)
{
    return device == spare->device ? spare->bytes : 0;
}

static uint64_t free_bytes(const struct spare *spare)
{
    struct statvfs disk;
    if (statvfs(spare->folder, &disk) != 0)
        return 0;
    return (uint64_t)(geteuid() ? disk.f_bavail : disk.f_bfree) * disk.f_frsize;
}

static void shrink(struct spare *spare, uint64_t by_bytes)
{
    uint64_t bytes = spare->bytes - MIN(spare->bytes, by_bytes);
    int fd = open(spare->path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    if (ftruncate(fd, (off_t)bytes) == 0)
        spare->bytes = bytes;
    fsync(fd); /* freed blocks may be of no use before */
    close(fd);
}

bool spare_make_room(struct spare *spare, uint64_t bytes)
{
    if (free_bytes(spare) >= bytes)
        return true;
    G_GNUC_UNUSED g_autoptr(GMutexLocker) locked = g_mutex_locker_new(&spare->lock);
    for (uint64_t before = UINT64_MAX, room; spare->bytes && spare->bytes < before;) {
        room = free_bytes(spare);
        before = spare->bytes;
        if (room < bytes)
            shrink(spare, bytes - room + STEP_BYTES);
    }
    return free_bytes(spare) >= bytes;
}

static bool allocate_step(int fd, uint64_t offset)
{
    if (fallocate(fd, 0, (off_t)offset, STEP_BYTES) == 0)
        return true;
    if (errno != EOPNOTSUPP)
        return false;
    g_autofree void *zeros = g_malloc0(STEP_BYTES);
    return pwrite(fd, zeros, STEP_BYTES, (off_t)offset) == STEP_BYTES;
}

static void fill(struct spare *spare, uint64_t leave_bytes)
{
    G_GNUC_UNUSED g_autoptr(GMutexLocker) locked = g_mutex_locker_new(&spare->lock);
    uint64_t wanted = spare->wanted_bytes;
    if (spare->bytes > wanted)
        shrink(spare, spare->bytes - wanted);
    if (spare->bytes >= wanted ||
        (leave_bytes && free_bytes(spare) < leave_bytes + wanted - spare->bytes))
        return;
    int fd = open(spare->path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return;
    while (spare->bytes < wanted && allocate_step(fd, spare->bytes))
        spare->bytes += STEP_BYTES;
    close(fd);
}

/* It leaves as much free as it wants for itself, or it would take back what it has just given. */
void spare_fill(struct spare *spare)
{
    fill(spare, spare->wanted_bytes);
}

void spare_destroy(struct spare *spare)
{
    if (spare->wanted_bytes)
        fill(spare, 0);
    g_mutex_clear(&spare->lock);
    g_free(spare->folder);
    g_free(spare->path);
    g_free(spare);
}

static int64_t do_fill(void *argument)
{
    struct spare *spare = argument;
    spare_fill(spare);
    spare->filling = false;
    return 0;
}

void spare_fill_soon(struct spare *spare, struct workers *workers)
{
    if (spare->bytes != spare->wanted_bytes && !atomic_exchange(&spare->filling, true))
        pool_start(workers_pool(workers, "store"), do_fill, spare);
}
