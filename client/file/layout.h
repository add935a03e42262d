/* layout.h: a file's committed bytes. Its extents are fetched by range, and kept in *windows*. */
#pragma once
#include "client/file/node.h"

/* Equal for equal content. The data_version alone can come again after a power cut. */
uint64_t layout_edition(const Pb__Inode *inode);

struct layout_read {
    uint64_t edition; /* that is wanted; a later one will do */
    uint64_t offset;
    size_t size;
    uint8_t *to;

    bool changed;       /* set if a later edition was read */
    uint64_t file_size; /* lowered to the least that was seen */
};

/* Fills the whole range, with zeros for holes. Waits for chunkservers that are away, and gives -EIO
 * only if the primary confirms where the bytes are and no copy has them. */
int layout_read(struct node *node, struct layout_read *read);

/* Returns the first offset from `offset` on that is data, or a hole; or the file's size. */
int64_t layout_seek(struct node *node, const Pb__Inode *inode, uint64_t offset, bool data);

/* Has the primary settle the file: see method_settle_file. */
int layout_settle(struct node *node, bool fsync);

/* Keeps the extents that came with an inode, so that a read need not ask. Does not wait. */
void layout_take(struct files *files, const Pb__Attr *attr);

void layout_forget(struct node *node);

/* Copies what `content`, a file's inline bytes, has of the range, and zeros for the rest. */
void layout_fill(uint8_t *to, uint64_t offset, size_t size, struct span content);

/* Reads a range that the page, which has its Attr, tells of. Tries once. */
int layout_read_page(struct files *files, const Pb__ExtentsReply *page, uint64_t from, uint64_t to,
                     uint8_t *bytes);
