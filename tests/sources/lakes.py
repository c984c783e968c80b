"""Delta and Iceberg tables, with the features that their Python libraries read but do not write."""

import json
import struct
import uuid
import zlib

import pyarrow as pa
import pyarrow.parquet as pq

_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
_DELETION_VECTOR_MAGIC = 1681511377


def delta_query(path, version=None, where="true"):
    """The rows as deltalake's own engine reads them."""
    from deltalake import DeltaTable, QueryBuilder

    query = QueryBuilder().register("t", DeltaTable(path, version=version))
    return pa.table(query.execute(f"select * from t where {where}").read_all())


def commit(folder, *actions):
    log = folder / "_delta_log"
    log.mkdir(parents=True, exist_ok=True)
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))


def protocol(*features):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}


def column(name, delta_type, number=None):
    """With a number, its files call it col-NUMBER."""
    mapping = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"}
    return {"name": name, "type": delta_type, "nullable": True, "metadata": mapping if number else {}}


def metadata(columns, partition_by=(), mapping=None):
    schema = json.dumps({"type": "struct", "fields": columns})
    settings = {"delta.columnMapping.mode": mapping, "delta.columnMapping.maxColumnId": "99"} if mapping else {}
    described = {"id": "t", "format": {"provider": "parquet", "options": {}}, "schemaString": schema}
    return {"metaData": described | {"partitionColumns": partition_by, "configuration": settings}}


def add(folder, name, table, partition=None, deleted=None, inline=False, **options):
    """Write a file, and return the action that adds it."""
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, folder / name, **options)
    action = {"path": name, "partitionValues": partition or {}, "size": (folder / name).stat().st_size}
    action |= {"modificationTime": 0, "dataChange": True, "stats": json.dumps({"numRecords": len(table)})}
    return {"add": action | ({"deletionVector": _deletion_vector(folder, deleted, inline)} if deleted else {})}


def _in_z85(content):
    words = struct.unpack(f">{len(content) // 4}I", content)
    return "".join(_Z85[word // 85**i % 85] for word in words for i in range(4, -1, -1))


def _deletion_vector(folder, deleted, inline):
    from pyroaring import BitMap64

    name = uuid.uuid4()
    bitmap = struct.pack("<i", _DELETION_VECTOR_MAGIC) + BitMap64(deleted).serialize()
    content = b"\x01" + struct.pack(">i", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (folder / f"deletion_vector_{name}.bin").write_bytes(content)
    place = {"storageType": "u", "pathOrInlineDv": _in_z85(name.bytes), "offset": 1}
    if inline:
        place = {"storageType": "i", "pathOrInlineDv": _in_z85(bitmap + bytes(-len(bitmap) % 4))}
    return place | {"sizeInBytes": len(bitmap), "cardinality": len(deleted)}


def iceberg_table(folder, schema, **properties):
    from pyiceberg.catalog.sql import SqlCatalog

    properties = {"warehouse": folder.as_uri()} | properties
    catalog = SqlCatalog("test", uri=f"sqlite:///{folder}/catalog.db", **properties)
    catalog.create_namespace("db")
    return catalog.create_table("db.t", schema)


def add_delete_file(table, rows, content="POSITION_DELETES", file_format="PARQUET"):
    """The table after a commit of one delete file."""
    from pyiceberg import manifest
    from pyiceberg.table import StaticTable
    from pyiceberg.typedef import Record

    class DeleteManifestWriter(manifest.ManifestWriterV2):
        def content(self):
            return manifest.ManifestContent.DELETES

        @property
        def _meta(self):
            return super()._meta | {"content": "deletes"}

    root = table.location().removeprefix("file://")
    pq.write_table(rows, path := f"{root}/data/deletes.parquet")
    file = manifest.DataFile.from_args(
        content=manifest.DataFileContent[content],
        file_path=path,
        file_format=manifest.FileFormat[file_format],
        partition=Record(),
        record_count=len(rows),
        file_size_in_bytes=1,
    )
    parent = table.current_snapshot()
    snapshot_id, sequence = 7, parent.sequence_number + 1
    output = table.io.new_output(f"{root}/metadata/deletes.avro")
    with DeleteManifestWriter(table.spec(), table.schema(), output, snapshot_id, "null") as writer:
        added = manifest.ManifestEntryStatus.ADDED
        writer.add(manifest.ManifestEntry.from_args(status=added, snapshot_id=snapshot_id, data_file=file))
    output = table.io.new_output(listed := f"{root}/metadata/snap-deletes.avro")
    with manifest.write_manifest_list(2, output, snapshot_id, parent.snapshot_id, sequence, "null") as listing:
        listing.add_manifests([writer.to_manifest_file(), *parent.manifests(table.io)])

    described = json.loads(table.metadata.model_dump_json())
    snapshot = {"snapshot-id": snapshot_id, "sequence-number": sequence, "manifest-list": listed}
    described["snapshots"].append(described["snapshots"][-1] | snapshot)
    described |= {"current-snapshot-id": snapshot_id, "last-sequence-number": sequence}
    described["refs"]["main"]["snapshot-id"] = snapshot_id
    with open(latest := f"{root}/metadata/v99.metadata.json", "w") as stream:
        json.dump(described, stream)
    return StaticTable.from_metadata(latest)
