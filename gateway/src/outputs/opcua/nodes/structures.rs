//! The PackML structures on the wire, with their fields in the order that `model/packml.nodes` declares.

use opcua::types::{
    BinaryDecodable, BinaryEncodable, DateTime, EUInformation, ExpandedMessageInfo, ExpandedNodeId, NodeId, UAString,
    UaNullable, XmlEncodable, XmlType,
};

use super::model::Namespace;

/// PackMLCountDataType.
#[derive(Debug, Clone, PartialEq, Default, BinaryEncodable, BinaryDecodable, XmlEncodable, XmlType, UaNullable)]
pub(crate) struct Count {
    pub id: i32,
    pub name: UAString,
    pub unit: EUInformation,
    pub count: i32,
    pub acc_count: i32,
}

/// PackMLAlarmDataType.
#[derive(Debug, Clone, PartialEq, Default, BinaryEncodable, BinaryDecodable, XmlEncodable, XmlType, UaNullable)]
pub(crate) struct Alarm {
    pub id: i32,
    pub value: i32,
    pub message: UAString,
    pub category: i32,
    pub date_time: DateTime,
    pub ack_date_time: DateTime,
    pub trigger: bool,
}

/// PackMLDescriptorDataType.
#[derive(Debug, Clone, PartialEq, Default, BinaryEncodable, BinaryDecodable, XmlEncodable, XmlType, UaNullable)]
pub(crate) struct Descriptor {
    pub id: i32,
    pub name: UAString,
    pub unit: EUInformation,
    pub value: f32,
}

/// PackMLIngredientsDataType.
#[derive(Debug, Clone, PartialEq, Default, BinaryEncodable, BinaryDecodable, XmlEncodable, XmlType, UaNullable)]
pub(crate) struct Ingredient {
    pub ingredient_id: i32,
    pub parameter: Option<Vec<Descriptor>>,
}

/// PackMLProductDataType.
#[derive(Debug, Clone, PartialEq, Default, BinaryEncodable, BinaryDecodable, XmlEncodable, XmlType, UaNullable)]
pub(crate) struct Product {
    pub product_id: i32,
    pub process_variables: Option<Vec<Descriptor>>,
    pub ingredients: Option<Vec<Ingredient>>,
}

/// Whether this is the id under which a client sends such a structure.
pub(crate) fn is_encoding<T: ExpandedMessageInfo + Default>(id: &NodeId) -> bool {
    T::default().full_type_id().node_id == *id
}

macro_rules! identify {
    ($($name:ident: data type $data_type:literal, binary $binary:literal, xml $xml:literal;)*) => {
        $(impl ExpandedMessageInfo for $name {
            fn full_type_id(&self) -> ExpandedNodeId {
                Namespace::PackMl.id($binary).into()
            }

            fn full_json_type_id(&self) -> ExpandedNodeId {
                ExpandedNodeId::null()
            }

            fn full_xml_type_id(&self) -> ExpandedNodeId {
                Namespace::PackMl.id($xml).into()
            }

            fn full_data_type_id(&self) -> ExpandedNodeId {
                Namespace::PackMl.id($data_type).into()
            }
        })*
    };
}

identify! {
    Count: data type 14, binary 69, xml 70;
    Alarm: data type 15, binary 74, xml 76;
    Descriptor: data type 16, binary 77, xml 78;
    Ingredient: data type 17, binary 79, xml 80;
    Product: data type 18, binary 81, xml 82;
}
