/* The file of a backup. The first byte picks whether the rest is one, or the bodies of its frames.
 */
#include <errno.h>

#include "client/backup/backup.h"

static int read_from(void *bytes, uint64_t offset, void *to, size_t size)
{
    const GByteArray *file = bytes;
    if (offset > file->len || size > file->len - offset)
        return -ENODATA;
    if (size)
        memcpy(to, file->data + offset, size);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(GByteArray) file = g_byte_array_new();
    g_byte_array_append(file, (const uint8_t *)BACKUP_MAGIC, strlen(BACKUP_MAGIC));
    if (size && data[0] % 4 == 0)
        g_byte_array_append(file, data + 1, size - 1);
    for (size_t at = 1, length; at < size && data[0] % 4; at += length + 1) {
        length = MIN(data[at], size - at - 1);
        uint8_t head[BACKUP_FRAME_HEAD_BYTES];
        put_big_endian(head, length, 4);
        put_big_endian(head + 4, checksum_seeded(data + at + 1, length, length), 8);
        g_byte_array_append(g_byte_array_append(file, head, sizeof head), data + at + 1, length);
    }
    autofree_message(Pb__BackupHead) head = NULL;
    int error = backup_check(&(struct backup_stream){.read = read_from, .context = file}, &head);
    g_assert(error ? !head : head->snapshot != NULL);
    return 0;
}
