//! TPC-H: its tables as Parquet files, and its queries.

use std::error::Error;

use datafusion::arrow::array::RecordBatchReader;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use object_store::{ObjectStore, ObjectStoreExt};
use tpchgen::generators::*;
use tpchgen_arrow::*;

pub const TABLES: [&str; 8] =
    ["nation", "region", "part", "supplier", "partsupp", "customer", "orders", "lineitem"];
const ROWS_PER_GROUP: usize = 100_000;

/// The values that the specification gives each query for validation.
const PARAMETERS: [&str; 22] = [
    "90",
    "15|BRASS|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "ASIA|1994-01-01",
    "1994-01-01|0.06|24",
    "FRANCE|GERMANY",
    "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY|0.0001",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#23|MED BOX",
    "300",
    "Brand#12|Brand#23|Brand#34|1|10|20",
    "forest|1994-01-01|CANADA",
    "SAUDI ARABIA",
    "13|31|23|29|30|18|17",
];

/// The statements of query `number`, from 1 to 22.
pub fn statements(number: usize) -> Vec<String> {
    let template = tpchgen::q_and_a::queries::query(number as i32).expect("there are 22");
    let mut text = template.replace("day (3)", "day").replace(":s", "0");
    // From the last, so that `:1` is not taken for a part of `:10`.
    for (place, value) in
        Vec::from_iter(PARAMETERS[number - 1].split('|').enumerate()).into_iter().rev()
    {
        text = text.replace(&format!(":{}", place + 1), value);
    }
    text.split(';').filter(|statement| !statement.trim().is_empty()).map(String::from).collect()
}

/// Writes all tables, and returns their bytes.
pub async fn load(store: &dyn ObjectStore, scale: f64) -> Result<u64, Box<dyn Error>> {
    let mut bytes = 0;
    for table in TABLES {
        let files_at_scale_1 = match table {
            "lineitem" => 30.0,
            "orders" | "partsupp" => 8.0,
            _ => 0.0,
        };
        let files = (files_at_scale_1 * scale).ceil().max(1.0) as i32;
        for file in 1..=files {
            let parquet = to_parquet(generate(table, scale, file, files))?;
            bytes += parquet.len() as u64;
            store.put(&format!("{table}/{file}.parquet").into(), parquet.into()).await?;
        }
    }
    Ok(bytes)
}

fn generate(table: &str, scale: f64, part: i32, parts: i32) -> Box<dyn RecordBatchReader> {
    match table {
        "nation" => Box::new(NationArrow::new(NationGenerator::new(scale, part, parts))),
        "region" => Box::new(RegionArrow::new(RegionGenerator::new(scale, part, parts))),
        "part" => Box::new(PartArrow::new(PartGenerator::new(scale, part, parts))),
        "supplier" => Box::new(SupplierArrow::new(SupplierGenerator::new(scale, part, parts))),
        "partsupp" => Box::new(PartSuppArrow::new(PartSuppGenerator::new(scale, part, parts))),
        "customer" => Box::new(CustomerArrow::new(CustomerGenerator::new(scale, part, parts))),
        "orders" => Box::new(OrderArrow::new(OrderGenerator::new(scale, part, parts))),
        _ => Box::new(LineItemArrow::new(LineItemGenerator::new(scale, part, parts))),
    }
}

fn to_parquet(batches: Box<dyn RecordBatchReader>) -> Result<Vec<u8>, Box<dyn Error>> {
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
    let properties = properties.set_max_row_group_row_count(Some(ROWS_PER_GROUP)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batches.schema(), Some(properties))?;
    for batch in batches {
        writer.write(&batch?)?;
    }
    Ok(writer.into_inner()?)
}
